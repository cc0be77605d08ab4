"""The tolerances that several layers share. One that a single file needs is named there."""

# A column counts as a combination of others if less than this share of its length is its own.
# That catches a sum stored in single precision, and keeps a year beside its square.
RANK_TOLERANCE = 1e-7
# Singular values of a scaled matrix below this are what rounding leaves of a zero.
ZERO_SINGULAR_VALUE = 1e-10
# The same for eigenvalues of a correlation matrix, whose entries are themselves rounded.
ZERO_EIGENVALUE = 1e-13
# A number this much smaller than the terms that made it is their rounding error.
ROUNDING = 1e-12
# A name with less than this share in a direction of length one is not blamed for it.
INVOLVED = 1e-3
# A matrix copied from print is symmetric to about six digits.
ASYMMETRY = 1e-6
# The square of anything larger overflows.
OVERFLOW = 1e150
# Certified points lie well within this many standard errors of their optimum.
SAME_POINT = 1e-4
# And their criteria, which are on the chi-square scale, within this of each other.
SAME_CRITERION = 1e-6
# Staiger and Stock's (1997) rule of thumb for a first-stage F statistic.
WEAK_F = 10
