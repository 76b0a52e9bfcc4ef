"""Least-squares TD: its sums, its solution under each trace bound, and its interval.

How `Auto` picks the bound:

- Bounds. One pass sums LSTD's equations for the bounds 0, 2, 5, 10, 25, 50, 125, 300 and 1000, each times the root
  mean square length of the features in the first 4,096 rows.
- Noise. The sums are kept in 11 to 20 blocks of consecutive rows, which merge in pairs as data arrive. A jackknife
  over the blocks gives the variance under each bound, and that of each two bounds' difference. It uses a second-
  order series in place of refits, so it is cheap and one badly conditioned block cannot spoil it.
- Choice. The bound of least variance plus squared bias wins, after the method of Goldenshluger and Lepski. Bias is
  the largest gap to any higher bound that noise does not explain, and at least 8% of the squared bias of the bound
  below. With one feature for each state there is little bias to remove, so a gap must be 8 times its expected
  noise.
- Interval. It is the jackknife's at the chosen bound, with allowances for how far the next two bounds move the
  value, and for the features' misfit. A basis function that the target's own actions hardly ever leave makes the
  equations nearly singular, and the noise explode. Where the jackknife shows that, each one is pulled towards its
  neighbours, by the smallest penalty that makes the equations stable.
"""
