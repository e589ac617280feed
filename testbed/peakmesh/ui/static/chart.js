// The one chart. A spec is { title, axis, unit, series }, and may have { caption, height, marks,
// range, log, tight, legend, span, onPick }. A `tight` scale need not include 0. `span` is the
// [first, last] of the x axis to show, and `onPick` is called with the x of a click.
// A series is { label, color, x, y, shape, dash }. Its shape is
//   "line"   through the points (x[i], y[i])
//   "step"   y[i] from x[i] to x[i + 1]
//   "area"   a step, filled down to `base` (0 if there is none)
//   "band"   a pale step from `base` up to y
// A `loose` series is a limit: if it is far from the data it does not stretch the scale.

const specs = new WeakMap();

/** Draws into `host`, in place of what was there, and again whenever its width changes. */
function chart(host, spec) {
  if (!specs.has(host)) {
    host.classList.add("chart");
    onWidth(host, () => drawChart(host));
    for (const name of ["pointermove", "pointerdown", "pointerleave"]) {
      host.addEventListener(name, (event) => {
        const left = event.clientX - host.getBoundingClientRect().left;
        host.pointerX = name === "pointerleave" ? undefined : left;
        host.point?.();
      });
    }
  }
  specs.set(host, spec);
  drawChart(host);
}

/** The layers of `stacked` in series.py, as areas on top of each other. */
function stackSeries(layers, x) {
  const slots = x.length - 1;
  const tops = { false: Array(slots).fill(0), true: Array(slots).fill(0) };
  return layers.map(({ kind, feeds, kw }) => {
    const [shown, base] = [unpack(kw, slots), tops[feeds]];
    let { label, color } = kindOf(kind);
    if (feeds && ["fixed", "meter"].includes(kind)) [label, color] = ["Generation", "#ecc23f"];
    else if (feeds) [label, color] = [`${label}, feeding in`, `${color}90`];
    tops[feeds] = shown.map((value, i) => base[i] + value);
    return { label, color, x, y: tops[feeds], base, shown, shape: "area" };
  });
}

/** A reference line such as the site limit. Its legend gives its value, if it has only one. */
function limitSeries(label, color, dash, kw, x) {
  if (kw == null) return [];
  const y = unpack(kw, x.length - 1);
  const note = typeof kw === "number" ? amount(kw, "kW") : "";
  return [{ label, note, color, dash, x, y, shape: "step", loose: true }];
}

const siteSeries = (site, x) => [
  ...limitSeries("Site limit", "var(--bad)", "7 4", site.limit_kw, x),
  ...limitSeries("Billed peak", "var(--billed)", "2 3", site.billed_kw, x),
];

function rangeOf(series, tight = false) {
  const lists = (loose) =>
    series.filter((s) => !s.loose === !loose).flatMap((s) => [s.y, s.base ?? []]);
  let [low, high] = extent([...lists(false), tight ? [] : [0]]);
  const reach = Math.max(high - low, 1);
  const near = lists(true).map((y) => y.filter((v) => v > low - reach && v < high + reach));
  [low, high] = extent([[low, high].filter(Number.isFinite), ...near]);
  if (low > high) return [0, 1];
  if (high - low < 1e-4 * Math.max(Math.abs(high), 1)) return tight ? [low - 1, low + 1] : [0, 1];
  const margin = 0.07 * (high - low);
  return [low === 0 ? 0 : low - margin, high + margin];
}

/** The stretches without holes, as lists of indices. */
function runsOf(known, length) {
  const runs = [[]];
  for (let i = 0; i < length; i++) {
    if (known(i)) runs.at(-1).push(i);
    else if (runs.at(-1).length) runs.push([]);
  }
  return runs.filter((run) => run.length);
}

/** The part of a series that a span of the x axis shows. */
function within(s, span) {
  if (!span) return s;
  const from = Math.max(s.x.findLastIndex((x) => x <= span[0]), 0);
  const to = s.x.findLastIndex((x) => x < span[1]) + 2;
  return { ...s, x: s.x.slice(from, to + 1), y: s.y.slice(from, to), base: s.base?.slice(from, to) };
}

function pathOf({ x, y, base, shape }, px, py) {
  const at = (i, value) => `${px(x[i]).toFixed(1)},${py(value).toFixed(1)}`;
  const steps = (run, level) => run.flatMap((i) => [at(i, level(i)), at(i + 1, level(i))]);
  if (shape === "band") {
    // An end that is not known is open.
    const open = (value, far) => (Number.isNaN(value) ? far : value);
    const runs = runsOf((i) => !Number.isNaN(y[i]) || !Number.isNaN(base[i]), y.length);
    const top = (run) => steps(run, (i) => open(y[i], Infinity));
    const bottom = (run) => steps(run, (i) => open(base[i], -Infinity)).reverse();
    return runs.map((run) => `M${top(run)} ${bottom(run)}Z`).join("");
  }
  const draw = (run) => {
    if (shape === "line") return `M${run.map((i) => at(i, y[i]))}h0`;
    const top = steps(run, (i) => y[i]);
    if (shape === "step") return `M${top}`;
    return `M${top} ${steps(run, (i) => base?.[i] ?? 0).reverse()}Z`;
  };
  return runsOf((i) => Number.isFinite(y[i]), y.length).map(draw).join("");
}

function drawChart(host) {
  const spec = specs.get(host);
  const { series, axis, height = 260, marks = [] } = spec;
  const width = host.clientWidth;
  if (!width) return;
  const [low, high] = spec.range ?? rangeOf(series, spec.tight);
  let [first, last] = extent([...series.map((s) => s.x), axis === roundAxis ? [0] : []]);
  if (spec.span) [first, last] = spec.span;
  if (!(last > first)) [first, last] = first === last ? [first - 1, last + 1] : [0, 1];
  const [top, bottom, right] = [20, height - 22, width - 6];
  const yTicks = spec.log ? logTicks(low, high) : linearTicks(low, high, 1.5 + (bottom - top) / 42);
  const left = Math.max(34, 10 + 7 * Math.max(0, ...yTicks.map(([, label]) => label.length)));
  const warp = spec.log ? Math.log : (value) => value;
  const px = (value) => left + ((value - first) / (last - first)) * (right - left);
  const share = (value) => (warp(value) - warp(low)) / (warp(high) - warp(low));
  const py = (value) => bottom - Math.max(-1, Math.min(share(value), 2)) * (bottom - top);
  const text = (x, y, anchor, label, name) =>
    svg("text", { x, y, "text-anchor": anchor, class: name }, label);
  const rule = (value) => (value ? "rule" : "rule zero");
  const upright = (x, name) => svg("line", { x1: x, x2: x, y1: top, y2: bottom, class: name });

  // A nested svg clips what is drawn in it.
  const box = { x: left - 4, y: top - 1, width: right - left + 8, height: bottom - top + 2 };
  const paths = series.map((s) => within(s, spec.span)).map((s) =>
    svg("path", {
      d: pathOf(s, px, py),
      class: `${s.shape} ${s.faint ? "faint" : ""} ${s.y.length > width / 2 ? "dense" : ""}`,
      color: s.color,
      "stroke-dasharray": s.dash,
      "data-series": s.label,
    }),
  );
  // The end of a line gets a dot if it asks for one, or if there is nothing else to see of it.
  for (const s of series.filter((s) => s.shape === "line" && (s.dot || s.y.length === 1))) {
    const i = s.y.findLastIndex(Number.isFinite);
    const look = { r: s.faint ? 2.5 : 4, color: s.color, class: "end" };
    if (i >= 0) paths.push(svg("circle", { cx: px(s.x[i]), cy: py(s.y[i]), ...look }));
  }
  const cursor = upright(-9, "cursor");
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": spec.title },
    text(0, 11, "start", spec.caption ?? spec.unit),
    yTicks.flatMap(([value, label]) => [
      svg("line", { x1: left, x2: right, y1: py(value), y2: py(value), class: rule(value) }),
      text(left - 6, py(value) + 4, "end", label),
    ]),
    axis.ticks(first, last, right - left).map(([value, label]) => {
      const fits = px(value) + 3.4 * label.length <= width;
      return fits && text(px(value), height - 5, "middle", label);
    }),
    svg("svg", { ...box, viewBox: Object.values(box).join(" ") }, paths),
    marks
      .filter(([value]) => value >= first && value <= last)
      .flatMap(([value, label]) => [
        upright(px(value), "mark"),
        label && text(Math.min(px(value), right - 14), top - 5, "middle", label, "strong"),
      ]),
    cursor,
  );
  host.replaceChildren(picture, ...(spec.legend === false ? [] : [legend(series)]));

  host.style.cursor = spec.onPick ? "zoom-in" : "";
  host.onclick = ({ clientX }) => {
    const across = (clientX - host.getBoundingClientRect().left - left) / (right - left);
    if (across >= 0 && across <= 1) spec.onPick?.(first + across * (last - first));
  };
  host.point = () => {
    const inside = host.pointerX >= left && host.pointerX <= right;
    const value = first + ((host.pointerX - left) / (right - left)) * (last - first);
    const found = inside ? readings(series, value, spec.unit) : [];
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, found.length ? host.pointerX : -9);
    if (!found.length) return hideTip(host);
    showTip(host, host.pointerX, axis.describe(found[0].at), found.map(({ row }) => row));
  };
  host.point();
}

const markOf = (s) => swatch(s.color, s.dash ? "dashed" : s.shape);

function legend(series) {
  const named = new Map(series.filter((s) => s.label).map((s) => [s.label, s]));
  const entry = (s) => el("span", {}, markOf(s), s.label, s.note && ` ${s.note}`);
  return el("div", { class: "legend" }, [...named.values()].map(entry));
}

/** What each series says at this place on the x axis. */
function readings(series, value, unit) {
  return series.filter((s) => s.label && !s.faint).flatMap((s) => {
    let i = s.x.findLastIndex((x) => x <= value);
    if (s.shape === "line" && (i < 0 || s.x[i + 1] - value < value - s.x[i])) i++;
    const ends = s.shape === "band" ? [s.base[i], s.y[i]] : [(s.shown ?? s.y)[i]];
    if (!ends.some(Number.isFinite)) return [];
    const said = ends.map((end) => (Number.isFinite(end) ? number(end) : "any")).join(" to ");
    return [{ at: s.x[i], row: [markOf(s), s.label, `${said} ${unit}`] }];
  });
}
