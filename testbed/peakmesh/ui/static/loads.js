// A card for each load, with search and pages, so that only a few are ever drawn.
// A load is { name, kind, badges: [[tone, text]], facts, trouble }.

const PAGE_SIZE = 12;

class LoadBrowser {
  /** `onTurn` is called when other loads come into view. */
  constructor(host, onTurn) {
    Object.assign(this, { host, loads: [], page: 0, cards: new Map() });
    const label = "Search by name, kind or state";
    this.search = el("input", { type: "search", placeholder: label, "aria-label": label });
    this.count = el("span", { class: "muted", role: "status" });
    this.back = el("button", { type: "button" }, "Previous");
    this.forth = el("button", { type: "button" }, "Next");
    this.grid = el("div", { class: "cards" });
    this.turn = (page) => {
      this.page = page;
      this.arrange();
      onTurn();
    };
    this.search.addEventListener("input", () => this.turn(0));
    this.back.addEventListener("click", () => this.turn(this.page - 1));
    this.forth.addEventListener("click", () => this.turn(this.page + 1));
    const pager = el("div", { class: "pager" }, this.count, this.back, this.forth);
    host.append(el("div", { class: "toolbar" }, this.search, pager), this.grid);
  }

  /** Loads in trouble come first. */
  show(loads) {
    this.loads = [...loads.filter((load) => load.trouble), ...loads.filter((load) => !load.trouble)];
    this.arrange();
  }

  find(name) {
    this.search.value = name;
    this.turn(0);
    this.host.scrollIntoView({ behavior: "smooth" });
  }

  arrange() {
    const query = this.search.value.trim().toLowerCase();
    const words = ({ name, kind, badges }) =>
      [name, kind, kindOf(kind).label, ...badges.map(([, text]) => text)].join("\n").toLowerCase();
    const exact = (load) => load.name.toLowerCase() === query;
    const found = this.loads.filter((load) => words(load).includes(query));
    if (query) found.sort((a, b) => exact(b) - exact(a));
    const pages = Math.max(Math.ceil(found.length / PAGE_SIZE), 1);
    this.page = Math.min(this.page, pages - 1);
    const first = this.page * PAGE_SIZE;
    this.visible = found.slice(first, first + PAGE_SIZE);
    this.count.textContent = found.length
      ? `${number(first + 1)}–${number(first + this.visible.length)} of ${number(found.length)}`
      : "No load matches";
    [this.back.disabled, this.forth.disabled] = [this.page === 0, this.page === pages - 1];
    this.back.hidden = this.forth.hidden = pages === 1;
    this.cards = new Map(this.visible.map((load) => [load.name, this.card(load)]));
    const cards = [...this.cards.values()];
    const same = cards.every((card, i) => card === this.grid.children[i]);
    if (!same || cards.length !== this.grid.children.length) this.grid.replaceChildren(...cards);
  }

  card({ name, kind, badges, facts }) {
    const card = this.cards.get(name) ?? el("article", { class: "card", "data-name": name }, el("header"));
    const pills = badges.map(([tone, text]) => el("span", { class: `pill ${tone}` }, text));
    card.firstChild.replaceChildren(
      el("h3", {}, swatch(kindOf(kind).color), el("span", {}, name), pills),
      el("p", { class: "muted" }, [kind && kindOf(kind).label, ...facts].filter(Boolean).join(" · ")),
    );
    return card;
  }

  /** `detail` is { power_kw, uncontrolled_kw, states }, on the slots whose edges are `x`. */
  plot({ name, kind }, detail, x, axis, marks = [], span = undefined) {
    const [card, slots, { color }] = [this.cards.get(name), x.length - 1, kindOf(kind)];
    const [y, before] = [unpack(detail.power_kw, slots), unpack(detail.uncontrolled_kw, slots)];
    const power = [{ label: "Power", color, x, y, shape: "area" }];
    if (before.some((value, i) => Math.abs(value - y[i]) > 1e-3)) {
      power.push({ label: "Uncontrolled", color: "var(--muted)", x, y: before, shape: "step", dash: "3 3" });
    }
    const charts = [{ caption: "Power, kW", unit: "kW", series: power }];
    for (const { key, path, low, high } of detail.states) {
      const [label, unit] = stateOf(key);
      const band = { label: "Allowed", color, x, y: unpack(high, slots), base: unpack(low, slots) };
      const series = [
        { label, color: "var(--ink)", x: x.slice(1), y: unpack(path, slots), shape: "line" },
        { ...band, shape: "band" },
      ];
      charts.push({ caption: [label, unit].filter(Boolean).join(", "), unit, series, tight: true });
    }
    while (card.children.length > charts.length + 1) card.lastChild.remove();
    charts.forEach((spec, i) => {
      const host = card.children[i + 1] ?? card.appendChild(el("div"));
      const height = charts.length > 1 ? 116 : 232;
      chart(host, { ...spec, title: `${name}: ${spec.caption}`, axis, marks, span, height, legend: false });
    });
  }
}

/** The proven gap against rounds, on a scale of powers of ten. A run is { x, gap, faint }. */
function gapChart(host, runs, tolerance, height, marks = []) {
  const floor = (100 * tolerance) / 10; // A gap of 0 has no place on this scale.
  const series = runs.map(({ x, gap, faint }) => ({
    label: faint ? "Earlier plans" : "Proven gap",
    color: faint ? "var(--muted)" : "var(--accent)",
    shown: gap.map((value) => (value == null ? NaN : 100 * value)),
    y: gap.map((value) => (value == null ? NaN : Math.max(100 * value, floor))),
    shape: "line",
    dot: true,
    faint,
    x,
  }));
  const [low, high] = extent([...series.map((s) => s.y), [100 * tolerance]]);
  const x = [0, Math.max(extent(series.map((s) => s.x))[1], 1)];
  const note = `${number(100 * tolerance, 7)} %`;
  series.push({ label: "Target", note, color: "var(--good)", dash: "5 4", x, y: [100 * tolerance], shape: "step" });
  const caption = `Gap, %, by round${runs.length > 1 ? ` of the last ${runs.length} plans` : ""}`;
  const range = [low / 2, 2 * high];
  chart(host, { title: caption, caption, unit: "%", axis: roundAxis, series, log: true, range, height, marks });
}
