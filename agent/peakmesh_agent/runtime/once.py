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
_KEPT = (
    "keeping the plan that more of the fleet agreed on earlier, and not the new one (%s): to plan "
    "anew, start all agents together, or delete %s"
)


class PreparedPlan(VersionedState):
    """A plan that we adopted, and that the fleet has made final, or may while we restart."""

    config: str
    token: Token
    plan: Plan
    final: bool = False


async def plan_once(
    runtime: AgentRuntime, on_round: Callable[[Planner], None] | None = None
) -> None:
    config, host = runtime.config, runtime.config.network.agent
    state_dir = config.resolve(host.state_dir)
    prepared_file = StateFile(state_dir / "pledge.json", PreparedPlan, runtime.log)
    agreements = StateFile(state_dir / "agreed.json", PreparedPlan, runtime.log)
    described = repr((config.shared.handshake, config.load.model_dump()))
    if config.shared.circuits:
        described += repr((config.supply.circuit, config.supply.phases))
    fingerprint = sha256(described.encode()).hexdigest()
    prepared = prepared_file.load()
    if prepared and prepared.config != fingerprint:
        prepared = None
    agreed = agreements.load()
    if agreed and agreed.config != fingerprint:
        agreed = None

    shared = replace(config.shared, roster=runtime.roster)
    planner = Planner(config.name, config.model, shared, supply=config.supply)
    planner.on_round = on_round
    node = planner.node(
        runtime.mesh.dialers,
        asyncio.get_running_loop().time(),
        adopted=prepared.token if prepared else None,
    )
    node.was_final = bool(prepared and prepared.final)
    plan_file = config.resolve(host.plan_file)
    trouble = None

    def store(file: StateFile[PreparedPlan], plan: Plan) -> None:
        assert node.adopted is not None
        file.save(
            PreparedPlan(config=fingerprint, token=node.adopted, plan=plan, final=node.closed)
        )

    def better_than(plan: Plan) -> Plan | None:
        """The plan of an earlier run, if this one differs only in who has left since."""
        if agreed and {*plan.missing} > {*agreed.plan.missing}:
            return agreed.plan
        return None

    def write(plan: Plan, *notes: str) -> None:
        nonlocal trouble
        try:
            noted = plan.model_copy(update={"notes": [*plan.notes, *notes]})
            write_atomically(plan_file, noted.to_json())
            trouble = None
        except OSError as error:  # The others can still finish.
            trouble = f"cannot write {plan_file} ({error.strerror}): free space, or set plan_file"

    def on_adopt(plan: Plan) -> None:
        store(prepared_file, plan)
        # If we die now, the others may still finish with this plan.
        if not node.closed and not better_than(plan):
            write(plan, NOT_FINAL)

    await runtime.negotiate(node, planner, on_adopt)
    plan = planner.plan
    if plan is None:  # What was closed is what we adopted before a restart.
        assert prepared is not None
        plan = prepared.plan
        store(prepared_file, plan)
    earlier = better_than(plan)
    if earlier:
        runtime.log.warning(_KEPT, plan.headline(), agreements.path)
        plan = earlier
    else:
        store(agreements, plan)
    runtime.plan = plan
    write(plan)
    await runtime.linger(node)
    if node.unconfirmed and not earlier:
        write(plan, doubt(node.unconfirmed) + ".")
    if trouble:
        raise RunError(trouble)
    prepared_file.clear()
    runtime.log.info("%s; wrote %s", plan.headline(), plan_file)
