// The parts of the live page that come from the agent that leads the fast loop.

const HELD_BACK = new Map([
  ["limit", ["warn", "at a limit", "A limit leaves no more room."]],
  ["billed_peak", ["billed", "under the billed peak", "More would raise the billed peak, and it can wait."]],
  ["fallback", ["bad", "on its fallback", "No working meter holds the limit."]],
  ["minimum_rest", ["muted", "resting", "Its minimum rest is not over."]],
  ["turn", ["muted", "waiting its turn", "It runs for a part of each slot."]],
  ["not_drawing", ["muted", "not drawing", "It does not take what it is offered."]],
]);

function heldBack(reason) {
  const [tone, label, why] = HELD_BACK.get(reason) ?? ["muted", reason, reason];
  return { badge: [tone, label], why };
}

function simpleTable(heads, rows) {
  const row = (cells, tag) => el("tr", {}, cells.map((cell, i) => el(i ? tag : "th", {}, cell)));
  const body = el("tbody", {}, rows.map((cells) => row(cells, "td")));
  return el("table", { class: "even" }, el("thead", {}, row(heads, "th")), body);
}

function drawSite({ site, total, grid, agents }, x, axis) {
  $("site").hidden = !site;
  $("billing").hidden = !site?.bill.length;
  if (!site) return;
  drawMeter(site, total, grid, x, axis);
  drawLimits(site.now?.limits ?? []);
  const held = agents.filter(({ held_back, health }) => held_back && health !== "lost");
  const rows = held.slice(0, PAGE_SIZE).map(({ name, held_back }) => [name, heldBack(held_back).why]);
  if (held.length > rows.length) rows.push([`and ${number(held.length - rows.length)} more`, ""]);
  $("held").replaceChildren(simpleTable(["Held back", "Why"], rows.length ? rows : [["No load", ""]]));
  drawBill(site.bill);
}

function drawMeter({ trail, now }, total, grid, x, axis) {
  const times = trail.map(([time]) => time);
  const first = Math.max(x.findLastIndex((edge) => edge <= times[0]), 0);
  const end = Math.max(x.findIndex((edge) => edge > times.at(-1)), first + 1);
  const edges = x.slice(first, end + 1);
  const step = (label, color, key, dash, loose) => {
    const y = unpack(total[key], grid.slots).slice(first, end);
    return y.some(Number.isFinite) ? [{ label, color, dash, loose, x: edges, y, shape: "step" }] : [];
  };
  const label = now?.measured ? "Measured" : "Estimated";
  const series = [
    ...step("Planned mean", "var(--muted)", "total_kw"),
    ...step("Site limit", "var(--bad)", "limit_kw", "7 4", true),
    ...step("Billed peak", "var(--billed)", "billed_kw", "2 3", true),
    { label, color: "var(--accent)", x: times, y: trail.map(([, kw]) => kw), shape: "line", dot: true },
  ];
  chart($("meter"), { title: "The meter", axis, unit: "kW", series, height: 240 });
  let about = "The site's power as its meter reports it.";
  if (!now) about = "No agent that we hear is holding the meter.";
  else if (!now.measured) about = "No meter for the whole site is reporting, so this is the sum of what the agents know.";
  $("about-meter").textContent = about;
}

function drawLimits(limits) {
  const used = ({ flow_kw, limit_kw }) => (limit_kw ? flow_kw / limit_kw : Number(Math.abs(flow_kw) > 0.05) * 2);
  const rows = limits.toSorted((a, b) => used(b) - used(a)).slice(0, PAGE_SIZE).map((limit) => [
    limit.name,
    el("span", { class: used(limit) > 1.01 ? "bad" : null }, amount(limit.flow_kw, "kW")),
    amount(limit.limit_kw, "kW"),
  ]);
  $("limits").replaceChildren(...(rows.length ? [simpleTable(["Limit", "Now", "At most"], rows)] : []));
}

function drawBill(bill) {
  const money = (cost) => cost.toFixed(2).replace(/^-0\.00$/, "0.00").replace("-", "−");
  const rows = bill.map(({ label, unit, lines }) => [
    label,
    ...lines.flatMap(([quantity, cost]) => [amount(quantity, unit), money(cost)]),
  ]);
  const sum = (column) => money(bill.reduce((cost, { lines }) => cost + lines[column][1], 0));
  rows.push([el("b", {}, "total"), "", el("b", {}, sum(0)), "", el("b", {}, sum(1))]);
  $("bill").replaceChildren(simpleTable(["", "Uncontrolled", "Cost", "Planned", "Cost"], rows));
}
