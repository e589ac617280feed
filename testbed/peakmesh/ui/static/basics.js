// Elements, numbers and names. Strings only ever become text nodes, never markup.

const $ = (id) => document.getElementById(id);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "color") node.style.color = value;
    else if (value != null) node.setAttribute(name, value);
  }
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}

const el = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Calls `draw` whenever the node's width changes. */
function onWidth(node, draw) {
  let width = node.clientWidth;
  new ResizeObserver(() => {
    if (width !== (width = node.clientWidth) && width) requestAnimationFrame(draw);
  }).observe(node);
}

/** Undoes `packed` and `packed_run` of series.py. Holes are NaN. */
function unpack(series, length) {
  if (series?.run !== undefined) {
    const run = unpack(series.run, series.count);
    return Array.from({ length }, (_, i) => run[i - series.from] ?? 0);
  }
  if (series?.codes === undefined) return Array(length).fill(series ?? NaN);
  const bytes = atob(series.codes);
  return Array.from({ length }, (_, i) => {
    const code = bytes.charCodeAt(2 * i) + 256 * bytes.charCodeAt(2 * i + 1);
    return code === 65535 ? NaN : (series.first + code) * series.step;
  });
}

const edgesOf = (grid) =>
  Array.from({ length: grid.slots + 1 }, (_, i) => grid.start_s + i * grid.slot_s);

function extent(lists) {
  let low = Infinity, high = -Infinity;
  for (const list of lists) {
    for (const value of list) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return [low, high];
}

const numberFormats = [];

function number(value, digits) {
  const size = Math.abs(value);
  digits ??= size >= 1000 ? 0 : size >= 100 ? 1 : size >= 1 ? 2 : 3;
  numberFormats[digits] ??= new Intl.NumberFormat("en", { maximumFractionDigits: digits });
  return numberFormats[digits].format(value).replace(/^-0$/, "0").replace("-", "−");
}

const amount = (value, unit) => `${number(value)}\u00a0${unit}`.trim();
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

const KINDS = new Map([
  ["fixed", ["Fixed load", "#8d99ab"]],
  ["meter", ["Metered rest", "#a79c8e"]],
  ["thermal", ["Heating and cooling", "#ee8a4f"]],
  ["ev", ["Car charging", "#3f86e0"]],
  ["charger", ["Chargers", "#5aa2f0"]],
  ["battery", ["Battery", "#2fae86"]],
  ["water_heater", ["Hot water", "#a878d8"]],
  ["appliance", ["Appliances", "#d9669b"]],
  ["", ["Not observed", "#c3c8d0"]],
]);
const SPARE_COLORS = ["#c9a227", "#2aa9bd", "#93a83a", "#b5793f", "#6f74d6"];

function kindOf(kind) {
  if (!KINDS.has(kind)) KINDS.set(kind, [kind, SPARE_COLORS[KINDS.size % SPARE_COLORS.length]]);
  const [label, color] = KINDS.get(kind);
  return { label, color };
}

const STATES = new Map([
  ["temperature_c", ["Temperature", "°C"]],
  ["stored_kwh", ["Stored", "kWh"]],
  ["energy_kwh", ["Still needs", "kWh"]],
  ["power_kw", ["Meter", "kW"]],
]);
const stateOf = (key) => STATES.get(key) ?? [key, ""];

const swatch = (color, shape = "") => el("i", { class: `swatch ${shape}`, color });

/** The tooltip of a chart or graph. It keeps to the side of the pointer that has room. */
function showTip(host, x, title, rows) {
  const tip = host.querySelector(".tip") ?? host.appendChild(el("div", { class: "tip" }));
  tip.replaceChildren(
    el("b", {}, title),
    ...rows.map(([mark, label, value]) => el("div", {}, mark, el("span", {}, label), value)),
  );
  const room = host.clientWidth - tip.offsetWidth;
  const left = x > host.clientWidth / 2 ? x - tip.offsetWidth - 14 : x + 14;
  tip.style.left = `${Math.max(0, Math.min(left, room))}px`;
}

const hideTip = (host) => host.querySelector(".tip")?.remove();
