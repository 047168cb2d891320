"""Every threshold on which a choice or a verdict of kinetics rests. docs/methods.md gives the rules."""

# A timescale is taken from the first window whose first lag is at least this part of it.
LEAST_LAG_IN_TIMESCALES = 1 / 25
# The margins of all but the slowest are this much wider: a missed or a stray mode moves each later one by a place.
LATER_WIDENING = 1.35
# Among three sets or more, a passage time also depends on which of them the frames between the wells are given to.
PASSAGE_WIDENING = 1.2
# The most that an interval may span from end to end. Beyond it, only a lower bound is left.
WIDEST_INTERVAL = 20
# A process must have been crossed so often in each direction, and in so many folds.
LEAST_CROSSINGS, LEAST_FOLDS = 5, 3
# A part of the frames that is too small to cast doubt on the rest.
MINOR_SHARE = 0.02
# True wells have a blur near 0, and slices of a continuum 0.3 or more.
MOST_BLUR = 0.2
# A process between sets must last this many first lags, and one frame more.
LEAST_LIFETIME = 2
# A smaller fault is let pass, however sure it is: in the chance to stay in a set, in the net flux around a cycle as a
# share of all flux, or in a rate whose two lags have unlike first frames.
NOTABLE = 0.05
# Without folds, a mode counts if its correlation is this many times its noise. Noise alone gives about 2.
LEAST_SIGNAL = 5
# A slow coordinate that keeps less of its correlation in runs that were held out was fitted to noise.
LEAST_HELD_OUT = 0.5
