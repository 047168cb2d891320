"""Why DGA withholds a number. With `at_least`, a time stands as a lower bound, and so a rate as an upper one."""

from ..base.facts import Doubt

_BETTER_BASIS = "a longer lag, longer or more runs, or a basis that is learned from the committor"
_CONSTANT = "a basis of states, or one with a constant column"

RATE_FALLS = Doubt(
    "the basis takes recrossings for transitions: the rate falls in windows longer than the lag, and is not seen to "
    "level off",
    _BETTER_BASIS,
    at_least=True,
)
RATE_RISES = Doubt("the rate rises in windows longer than the lag, and is not seen to level off", _BETTER_BASIS)
FEWER_COUNTED = Doubt("the runs made far fewer transitions than this rate implies", _BETTER_BASIS, at_least=True)
TIME_GROWS = Doubt(
    "the basis takes recrossings for transitions: the time is far longer at a longer lag",
    "both A and B, and the rate among the quantities, which corrects it; or a longer lag or a finer basis",
    at_least=True,
)
NO_CONSTANT = Doubt("the basis cannot make the constant function, so the solution is pulled towards 0", _CONSTANT)
ROUGH_CONSTANT = Doubt("the basis makes the constant function too roughly for so long a time", _CONSTANT)
DEAD_END = Doubt(
    "some pairs end where a basis function is not zero, and none starts there, so that place acts as a sink",
    "runs from there, fewer functions, or a basis of states",
)
NEARLY_SINGULAR = Doubt(
    "leaving some region seems to take longer than all the data, and a smooth basis cannot tell if any run does",
    "runs that leave it, or a basis of states, which finds gaps exactly",
)
MANY_GAPS = Doubt("the observables have gaps in over 1% of the frames", "observables that are always finite")
CUT_AT_TARGET = Doubt(
    "the frames do not show how recycled walkers reach the target and start again",
    "each WESTPA run's own file, with its new_weights and the last point of every segment",
)
