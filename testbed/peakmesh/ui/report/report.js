// Draws the charts of report.html from the numbers of data.py.

const data = JSON.parse($("data").textContent);
const x = edgesOf(data.grid);
const axis = timeAxis(data.grid.timezone);
const stepOf = (label, color, series, shape = "step") =>
  ({ label, color, x, y: unpack(series, data.grid.slots), shape });

const days = daysOf(x);
let span; // The day that the charts over time show, or undefined for the whole horizon.

/** The horizon's local days, each as { label, span }. */
function daysOf(edges) {
  const found = [];
  edges.slice(0, -1).forEach((time, i) => {
    const label = axis.describe(time).split(",")[0];
    if (found.at(-1)?.label !== label) found.push({ label, span: [time, time] });
    found.at(-1).span[1] = edges[i + 1];
  });
  return found;
}

/** A choice of day for a long horizon. Returns a function that shows the day with a given time. */
function drawZoom(redraw) {
  if (x.at(-1) - x[0] <= 2 * DAY_S) return undefined;
  const options = days.map(({ label }) => el("option", {}, label));
  const choice = el("select", { "aria-label": "Day to show" }, el("option", {}, "All days"), options);
  const button = (label, action) => {
    const node = el("button", { type: "button" }, label);
    node.addEventListener("click", action);
    return node;
  };
  const show = (index) => {
    choice.selectedIndex = index;
    span = days[index - 1]?.span;
    [back.disabled, forth.disabled] = [index <= 1, index === days.length];
    redraw();
  };
  const showTime = (time) => show(1 + days.findLastIndex((day) => day.span[0] <= time));
  const total = unpack(data.after.total_kw, data.grid.slots);
  const back = button("Day before", () => show(choice.selectedIndex - 1));
  const forth = button("Next day", () => show(choice.selectedIndex + 1));
  const peak = button("Day of the peak", () => showTime(x[total.indexOf(extent([total])[1])]));
  back.disabled = true;
  choice.addEventListener("change", () => show(choice.selectedIndex));
  $("zoom").append(el("div", { class: "zoom" }, choice, back, forth, peak));
  return showTime;
}

function drawTotals() {
  const bound = limitSeries("Proven lower bound", "var(--good)", "5 4", data.bound_kw, x);
  const charts = ["before", "after", "central"].filter($).map((key) => {
    const { layers, total_kw } = data[key];
    const fill = layers.length ? stackSeries(layers, x) : [stepOf("", "#9fb4d6", total_kw, "area")];
    const total = stepOf("Net total", "var(--ink)", total_kw);
    return [key, [...fill, total, ...bound, ...siteSeries(data, x)]];
  });
  const all = charts.flatMap(([, series]) => series);
  const range = rangeOf(all);
  const onPick = span ? undefined : zoomTo;
  for (const [key, series] of charts) {
    const title = `Total load: ${data[key].label}`;
    chart($(key), { title, axis, unit: "kW", series, range, span, onPick, height: 300, legend: false });
  }
  $("key").replaceChildren(legend(all.sort((a, b) => (b.shape === "area") - (a.shape === "area"))));
}

function drawComparison() {
  if ($("price")) {
    const series = [stepOf(data.export_price ? "Bought" : "Price", "var(--accent)", data.price)];
    if (data.export_price) series.push(stepOf("Sold", "var(--good)", data.export_price));
    const legend = series.length > 1;
    const caption = "Price per kWh";
    chart($("price"), { title: caption, caption, axis, unit: "per kWh", series, span, legend });
  }
  if ($("check")) {
    const series = [
      stepOf(data.after.label, "var(--accent)", data.after.total_kw),
      { ...stepOf(data.central.label, "var(--ink)", data.central.total_kw), dash: "3 3" },
    ];
    const caption = "Net total, kW";
    chart($("check"), { title: caption, caption, axis, unit: "kW", series, span, height: 160 });
  }
}

function drawNegotiation() {
  if ($("replans")) {
    const edges = edgesOf({ start_s: 0.5, slot_s: 1, slots: data.replans.length });
    const series = [{ label: "Rounds", color: "#9fb4d6", x: edges, y: data.replans, shape: "area" }];
    const order = { ticks: roundAxis.ticks, describe: (edge) => `Replan ${number(edge + 0.5)}` };
    const caption = "Rounds, by replan";
    const look = { caption, height: 400, legend: false };
    chart($("replans"), { title: caption, axis: order, unit: "", series, ...look });
  }
  if (!$("bounds")) return;
  const { rounds, upper, lower, peak_kw, gap, restarts } = data.convergence;
  const line = (label, color, values) =>
    ({ label, color, x: rounds, y: values.map((value) => value ?? NaN), shape: "line" });
  const some = (values) => values.some((value) => value != null);
  const marks = restarts.length <= 12 ? restarts.map((round) => [round, ""]) : [];
  // No round has a cost to show unless it kept the site limit.
  const costs = data.priced && some(upper);
  const series = [line("Best plan", "var(--accent)", costs ? upper : peak_kw)];
  if (some(upper) && some(lower)) series.push(line("Lower bound", "var(--good)", lower));
  const [caption, unit] = costs ? ["Bill, by round", ""] : ["Peak, kW, by round", "kW"];
  const height = some(gap) ? 190 : 380;
  chart($("bounds"), { title: caption, caption, axis: roundAxis, unit, series, marks, height, tight: true });
  if (some(gap)) gapChart($("gap"), [{ x: rounds, gap }], data.tolerance, 180, marks);
}

function describe(load) {
  const badges = [];
  if (load.missing) badges.push(["bad", "left out"]);
  if (load.shortfall) badges.push(["warn", `${amount(load.shortfall.amount, load.shortfall.unit)} short`]);
  const facts = load.missing ? [] : [amount(load.energy_kwh, load.kind === "battery" ? "kWh net" : "kWh")];
  const hours = load.detail && spanOf(load);
  if (hours) facts.push(axis.describe(hours[0] + 3600).split(",")[0]);
  if (!load.missing && !load.detail) facts.push("in schedule.csv only, to keep this file small");
  return { ...load, badges, facts, trouble: badges.length > 0 };
}

/** On a long horizon, the hours around the only stretch in which a load draws, as a car does. */
function spanOf({ detail }) {
  const runs = [detail.power_kw, detail.uncontrolled_kw].filter((series) => series !== 0);
  if (!zoomTo || !runs.length || runs.some((series) => series?.run === undefined)) return undefined;
  const [from, to] = extent(runs.map((run) => [x[run.from], x[run.from + run.count]]));
  return [Math.max(from - 3600, x[0]), Math.min(to + 3600, x.at(-1))];
}

/** Returns a function that draws the visible loads again. */
function drawLoads() {
  const loads = data.loads.map(describe);
  const plot = () => {
    for (const load of browser.visible) if (load.detail) browser.plot(load, load.detail, x, axis, [], spanOf(load) ?? span);
  };
  const browser = new LoadBrowser($("loads"), plot);
  browser.show(loads);
  plot();
  if (!$("graph")) return plot;
  const nodes = loads.map(({ name, kind, missing, badges, facts }) => ({
    name,
    color: missing ? "var(--bad)" : kindOf(kind).color,
    tone: missing ? "hollow" : "",
    rows: [[kindOf(kind).label, facts[0]], ...badges.map(([, text]) => [text])],
  }));
  const links = data.links.map(([from, to]) => [from, to, loads[from].missing || loads[to].missing]);
  graph($("graph"), nodes, links, (i) => browser.find(loads[i].name));
  const entry = ({ kind, missing }) =>
    missing ? { label: "Left out", color: "var(--bad)", shape: "hollow" } : { ...kindOf(kind), shape: "dot" };
  $("kinds").append(legend(loads.map(entry)));
  return plot;
}

const zoomTo = drawZoom(() => {
  drawTotals();
  drawComparison();
  plotLoads();
});
drawTotals();
drawComparison();
drawNegotiation();
if ($("blocks")) blockChart($("blocks"), data.blocks, x, axis);
const plotLoads = drawLoads();
