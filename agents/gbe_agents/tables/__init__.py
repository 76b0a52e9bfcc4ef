"""The method for tables: LSTD on action values, with features that are learned from the log.

Its steps:

- Terms. Each column offers indicators, or a line, a spline and steps, alone and times the action. A gap has a flag.
  The columns that explain the most also offer their pairs and radial basis functions.
- Choice. On a sample, the terms compete to predict the reward, the ending and the logged return to come. MacKay's
  (1992) evidence updates give each its penalty, and drop those that go unused. The penalties are then cut, because
  the bias of shrinking adds up in a mean and its noise does not.
- What those miss. A column of many labels, or a pair of label columns, gets a fixed effect for each label if it
  bears on the residuals. Cross-fitted boosted trees then look for thresholds and interactions, and what they
  predict is one more term.
- Value. A backward pass gives the action values. A forward pass gives each row's weight in the value, and with it
  the interval. What the fit misses of the behavior's logged return is added to each candidate.
- Correction. For discrete actions, importance weights on the TD errors correct the value, so it is right if either
  the features or the model of the behavior is. The correction is taken as far as it stands out from its noise. The
  interval allows for the rest. Learned curves and trees adjust only in part, so the value is moved a little further
  their way, and the interval allows for that too.
- Overlap. The model of the behavior, and the log itself, show where the target does what was all but never done.
  The interval allows for the worst and the best that could follow.
"""
