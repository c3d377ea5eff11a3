"""The order in which a policy's wrappers go around its core."""

from .._base.tree import Array
from .._objective.controls import Controls, Finite, Moves, relaxed
from .._systems.spline import Spline
from .guarded import Guard, Guarded
from .policy import Corrected, Policy
from .previewing import Preview, Previewing
from .remembering import Remembering
from .rounded import Rounded
from .scheduled import GainScheduled


def policy_of(
    core: Corrected,
    controls: Controls,
    moves: Moves | None = None,
    spline: Spline | None = None,
    point: Array | None = None,
    preview: Preview | None = None,
    guard: Guard | None = None,
) -> Policy:
    """Wrap a core in whatever is given. With a spline, its numbers are those of `point`."""
    policy: Policy = core
    if spline is not None:
        scheduled = GainScheduled(core, spline, spline.nodes[0] if point is None else point)
        policy = scheduled if preview is None else Previewing(scheduled, preview)
    if moves is not None:
        policy = Remembering(policy, moves)
    if guard is not None:
        policy = Guarded(policy, guard)
    return choosing_from(policy, controls)


def choosing_from(policy: Policy, controls: Controls) -> Policy:
    """Give the policy for another set of controls."""
    policy = policy.without(Rounded).changed(Corrected, box=relaxed(controls))
    return Rounded(policy, controls) if isinstance(controls, Finite) else policy
