"""The unscented Rauch-Tung-Striebel smoother: the backward pass of the paper's Algorithm 2."""

from collections.abc import Sequence

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import Link, State
from relnav_geometry.linear import inverse_of


def _step_back(link: Link, later: Belief) -> Belief:
    filtered, predicted = link.before.belief, link.predicted
    gain = link.cross @ inverse_of(predicted.covariance)
    surprise = later.layout.minus(later.mean[None], predicted.mean)
    covariance = filtered.covariance + gain @ (later.covariance - predicted.covariance) @ gain.T
    return Belief(later.layout, later.layout.plus(filtered.mean, surprise @ gain.T)[0], (covariance + covariance.T) / 2)


def smooth(states: Sequence[State]) -> list[Belief]:
    """Each state's belief given all the data of its track, later data too. `states` are in order of time."""
    smoothed: dict[float, Belief] = {}
    reached = float("inf")
    for last in reversed(states):
        if last.t >= reached:
            continue
        state, belief = last, last.belief  # the end of a track: nothing is carried back across a new acquisition
        smoothed[state.t] = belief
        while link := state.link:
            state, belief = link.before, _step_back(link, belief)
            smoothed.setdefault(state.t, belief)
        reached = state.t
    return [smoothed.get(state.t, state.belief) for state in states]
