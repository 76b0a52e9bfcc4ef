"""Working out a log's episodes from all the evidence in it.

`grouping` and `endings` settle the log's `conventions` from its first rows, with the measures in `evidence`. `sorting`
and `marking` then apply them to the stream. `chains` finds the files that episodes run across.

What a log shows, and how it is then read:

- Rows follow one another only within the values of some column, by more than their mere likeness explains: That
  column is the episode's id.
- The rows of each value of some column are scattered, and only the last of them has an end flag: The same, as in a
  table sorted by date.
- A column named like a step does not rise, and the rows fit better as they stand: It is not the step.
- An end flag stays true for the rest of an episode's rows: LeRobot's and robomimic's layout: the first ends the
  episode.
- Each episode's first reward is 0, and the rewards or the actions fit the row above: ExORL's, Dreamer's and early
  d3rlpy's layout: a row holds what led to it.
- Each row follows from the one n above: n environments in turn. With no next observation or step, also a warning.
- `terminal` only at the greatest length, and `done` also sooner: SCOPE-RL's flags: `terminal` is the time limit.
- Flags one row before or after each episode's last step: Moved to that step.
- A row after each ending that pays 0 and leads to a start: Gymnasium's reset step, left out.
- `is_last`: RLDS: that row gives the last observation, and is no step.
- Zeros after the last step, or after each episode: A buffer's unused tail, or padding, left out.
- Breaks with no flag, always after the same number of steps: A time limit whose rows were dropped, as by D4RL's
  `qlearning_dataset`.
"""
