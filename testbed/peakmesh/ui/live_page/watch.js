// Asks the observer for the state of view.py once a second, and draws it.

const POLL_MS = 1000;
const PATIENCE_MS = 10000;
const HEALTH = {
  fleet: { label: "ok", tone: "good" },
  finished: { label: "finished", tone: "good" },
  starting: { label: "starting", tone: "muted" },
  last_plan: { label: "following last plan", tone: "warn", trouble: true },
  local: { label: "planning alone", tone: "warn", trouble: true },
  expired: { label: "no setpoint", tone: "bad", trouble: true },
  opted_out: { label: "opted out", tone: "billed" },
  lost: { label: "lost", tone: "bad", trouble: true },
  unseen: { label: "never seen", tone: "muted", trouble: true, hollow: true },
};
const OUTCOMES = new Map([
  ["optimal", "was proven optimal"],
  ["round_limit", "stopped at the round limit"],
  ["deadline", "stopped at its deadline"],
  ["limit_unreachable", "could not keep a limit"],
  ["best_found", "was the best found, with no proof"],
]);

const token = new URLSearchParams(location.search).get("token")?.replaceAll(" ", "+");
const browser = new LoadBrowser($("loads"), () => poll());
const axes = new Map();
let timer, asked = 0;

async function poll() {
  clearTimeout(timer);
  const turn = ++asked;
  const names = (browser.visible ?? []).map((load) => load.name).join(",");
  let state, trouble = "The observer does not answer, so this is the last that it said. Still trying.";
  try {
    const response = await fetch(`state?loads=${encodeURIComponent(names)}`, {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    if (response.status === 401) trouble = "The token has changed. Open the observer's new address.";
    if (response.ok) state = await response.json();
  } catch {
    // Shown below.
  }
  if (turn !== asked) return;
  timer = setTimeout(() => document.hidden || poll(), POLL_MS);
  document.body.classList.toggle("stale", !state);
  $("offline").hidden = Boolean(state);
  if (!state) {
    $("offline").firstChild.textContent = trouble;
    return setVerdict("bad", "Disconnected");
  }
  draw(state);
  if (!names && browser.visible.length) poll();
}

function setVerdict(tone, text) {
  $("verdict").className = `pill ${tone}`;
  if ($("verdict").textContent !== text) $("verdict").textContent = text;
}

function draw(state) {
  const loads = state.agents.map(describe);
  browser.show(loads);
  drawAgents(state, loads);
  const tiles = [agentsTile(state.agents)];
  if (state.grid) {
    const { timezone } = state.grid;
    if (!axes.has(timezone)) axes.set(timezone, timeAxis(timezone));
    const [x, axis] = [edgesOf(state.grid), axes.get(timezone)];
    const now = state.now_s == null ? [] : [state.now_s];
    const pace = state.speed > 1 ? ` · ${number(state.speed)} times real time` : "";
    $("clock").textContent = now.map((time) => `${axis.describe(time)} (${timezone})${pace}`).join("");
    tiles.unshift(...drawTotal(state, x, axis, now));
    drawSite(state, x, axis);
    for (const load of browser.visible) {
      if (!Object.hasOwn(state.details, load.name)) continue;
      browser.plot(load, state.details[load.name], x, axis, now.map((time) => [time, ""]));
    }
    $("cycles").hidden = !state.blocks.length;
    blockChart($("blocks"), state.blocks, x, axis, now);
    drawGap(state);
  }
  const tile = ([label, value, note, tone]) =>
    el("div", { class: "tile" }, el("span", {}, label), el("b", { class: tone }, value), el("span", {}, note));
  $("tiles").replaceChildren(...tiles.map(tile));
}

function describe({ name, kind = "", health, setpoint_kw, draw_kw, held_back, state = {}, shortfall, silent_s }) {
  const { label, tone, trouble } = HEALTH[health];
  const [badges, facts] = [[[tone, label]], []];
  if (health === "lost") {
    facts.push(`silent for ${silent_s < 120 ? `${silent_s} s` : `${Math.round(silent_s / 60)} min`}`);
  } else {
    if (shortfall) badges.push(["warn", `${amount(...shortfall)} short`]);
    if (held_back) badges.push(heldBack(held_back).badge);
    if (draw_kw != null) facts.push(`${amount(draw_kw, "kW")} now`);
    if (setpoint_kw != null) facts.push(`${amount(setpoint_kw, "kW")} planned`);
    for (const [key, value] of Object.entries(state)) {
      const [what, unit] = stateOf(key);
      facts.push(unit === "°C" ? amount(value, unit) : `${what.toLowerCase()} ${amount(value, unit)}`);
    }
  }
  return { name, kind, health, badges, facts, trouble: trouble || Boolean(shortfall) };
}

function tally(agents) {
  const count = (health) => agents.filter((agent) => agent.health === health).length;
  return Object.keys(HEALTH).map((health) => ({ ...HEALTH[health], count: count(health) }));
}

function agentsTile(agents) {
  const others = tally(agents).filter(({ count, tone }) => count && tone !== "good").reverse();
  const good = agents.filter(({ health }) => HEALTH[health].tone === "good").length;
  const said = others.map(({ count, label }) => `${number(count)} ${label}`);
  const worst = ["bad", "warn"].find((tone) => others.some((other) => other.tone === tone));
  if (others.length) setVerdict(worst ?? "muted", said.join(", "));
  else setVerdict(good ? "good" : "muted", good ? "All agents ok" : "No agents to watch");
  return ["Agents ok", `${number(good)} of ${number(agents.length)}`, said.join(", ") || "none in trouble", worst];
}

function drawAgents(state, loads) {
  const nodes = loads.map(({ name, kind, health, facts }) => ({
    name,
    color: `var(--${HEALTH[health].tone})`,
    tone: HEALTH[health].hollow ? "hollow" : "",
    rows: [[HEALTH[health].label, kind && kindOf(kind).label], ...facts.map((fact) => [fact])],
  }));
  if (nodes.length) graph($("graph"), nodes, state.links, (i) => browser.find(loads[i].name));
  const entry = ({ label, tone, hollow, count }) =>
    ({ label: `${number(count)} ${label}`, color: `var(--${tone})`, shape: hollow ? "hollow" : "dot" });
  $("healths").replaceChildren(legend(tally(loads).filter(({ count }) => count).map(entry)));
}

/** Returns the tiles that go with the chart. */
function drawTotal({ total, grid, agents, site }, x, axis, now) {
  const [planned, before, limit] = ["total_kw", "uncontrolled_kw", "limit_kw"].map((key) =>
    unpack(total[key], grid.slots),
  );
  const series = [
    ...stackSeries(total.layers, x),
    { label: "Uncontrolled", color: "var(--muted)", dash: "3 3", x, y: before, shape: "step" },
    { label: "Net total", color: "var(--ink)", x, y: planned, shape: "step" },
    ...siteSeries(total, x),
  ];
  const marks = now.map((time) => [time, "now"]);
  chart($("total"), { title: "Total load", axis, unit: "kW", series, marks, height: 300 });
  const absent = agents.some(({ health }) => health === "lost" || health === "unseen");
  $("about-total").textContent =
    (now.length ? "What was planned so far, and the plan ahead." : "The plan.") +
    (absent ? " An agent that we do not hear counts only while the others plan with it." : "");

  const slot = now.length ? Math.floor((now[0] - grid.start_s) / grid.slot_s) : -1;
  const kw = (value) => (Number.isFinite(value) ? amount(value, "kW") : "–");
  const ahead = (values) => values.slice(Math.max(slot, 0));
  const peak = (values) => extent([values])[1];
  const tiles = [["Peak in view", kw(peak(planned)), `${kw(peak(before))} uncontrolled`]];
  if (now.length) {
    const note = slot < 0 ? "the first slot has not begun" : `${kw(before[slot])} uncontrolled`;
    const measured = ["Meter now", kw(site?.trail.at(-1)[1]), `${kw(planned[slot])} planned, ${note}`];
    tiles.unshift(site?.now?.measured ? measured : ["Total now", kw(planned[slot]), note]);
  }
  const excess = peak(ahead(planned.map((value, i) => value - limit[i])));
  if (Number.isFinite(excess)) {
    const over = excess > 1e-3 * Math.max(Math.abs(peak(planned)), 1); // Beyond rounding.
    const note = over ? `the plan is ${kw(excess)} over it` : `the plan leaves ${kw(Math.max(-excess, 0))} free`;
    tiles.push(["Site limit", kw(ahead(limit)[0]), note, over ? "bad" : ""]);
  }
  if (now.length) tiles.push(["Billed peak", kw(total.billed_peak_kw), "of this billing period so far"]);
  return tiles;
}

function drawGap({ plan, gaps, tolerance }) {
  const outcome = plan && (OUTCOMES.get(plan.status) ?? `ended as ${plan.status}`);
  const last = plan
    ? `The last plan ${outcome}, after ${plural(plan.rounds, "round")}.`
    : "The last negotiation ended with no plan.";
  const about = gaps.length
    ? "The gap is how far from the best a plan can still be, and a dot ends each negotiation."
    : "The agent that keeps the proof has not reported one.";
  $("about-gap").textContent = `${last} ${about}`;
  let done = 0; // The negotiations are laid end to end.
  const runs = gaps.map((points, i) => {
    const x = points.map(([round]) => done + round);
    done = x.at(-1);
    return { x, gap: points.map(([, gap]) => gap), faint: i < gaps.length - 1 };
  });
  if (runs.length) gapChart($("gap"), runs, tolerance, $("gap").clientWidth < 400 ? 240 : 380);
}

document.addEventListener("visibilitychange", () => document.hidden || poll());
poll();
