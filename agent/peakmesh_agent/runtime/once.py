"""The agent's plain job: negotiate one plan, write it, and see the neighbours off."""

import asyncio
from collections.abc import Callable
from dataclasses import replace
from hashlib import sha256

from peakmesh_agent.config.versioned import VersionedState
from peakmesh_agent.negotiation.plan import Plan
from peakmesh_agent.negotiation.planner import Planner
from peakmesh_agent.runtime.agent import AgentRuntime
from peakmesh_agent.runtime.state_files import StateFile
from peakmesh_protocol.errors import RunError
from peakmesh_protocol.messages import Token
from peakmesh_protocol.node import doubt
from peakmesh_protocol.system.atomic_files import write_atomically

NOT_FINAL = "Not final: the agent had not yet heard that every member adopted this plan."


class PreparedPlan(VersionedState):
    """A plan that we adopted, and that the fleet may make final while we restart."""

    config: str
    token: Token
    plan: Plan
    final: bool = False


async def plan_once(
    runtime: AgentRuntime, on_round: Callable[[Planner], None] | None = None
) -> None:
    config, host = runtime.config, runtime.config.network.agent
    pledges = StateFile(config.resolve(host.state_dir) / "pledge.json", PreparedPlan, runtime.log)
    described = repr((config.shared.handshake, config.load.model_dump()))
    fingerprint = sha256(described.encode()).hexdigest()
    if (pledge := pledges.load()) and pledge.config != fingerprint:
        pledge = None

    planner = Planner(config.name, config.model, replace(config.shared, roster=runtime.roster))
    planner.on_round = on_round
    node = planner.node(
        runtime.mesh.dialers,
        asyncio.get_running_loop().time(),
        adopted=pledge.token if pledge else None,
    )
    node.was_final = bool(pledge and pledge.final)
    plan_file, trouble = config.resolve(host.plan_file), None

    def promise(plan: Plan) -> None:
        assert node.adopted is not None
        pledges.save(
            PreparedPlan(config=fingerprint, token=node.adopted, plan=plan, final=node.closed)
        )

    def write(plan: Plan, *notes: str) -> None:
        nonlocal trouble
        try:
            noted = plan.model_copy(update={"notes": [*plan.notes, *notes]})
            write_atomically(plan_file, noted.to_json())
            trouble = None
        except OSError as error:  # The others can still finish.
            trouble = f"cannot write {plan_file} ({error.strerror}): free space, or set plan_file"

    def on_adopt(plan: Plan) -> None:
        promise(plan)
        if not node.closed:  # If we die now, the others may still finish with this plan.
            write(plan, NOT_FINAL)

    await runtime.negotiate(node, planner, on_adopt)
    if (plan := planner.plan) is None:  # What was closed is what we pledged before a restart.
        assert pledge is not None
        promise(plan := pledge.plan)
    runtime.plan = plan
    write(plan)
    await runtime.linger(node)
    if node.unconfirmed:
        write(plan, doubt(node.unconfirmed) + ".")
    if trouble:
        raise RunError(trouble)
    pledges.clear()
    runtime.log.info("%s; wrote %s", plan.headline(), plan_file)
