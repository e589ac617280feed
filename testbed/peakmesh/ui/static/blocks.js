// A row for each appliance or switched load, with a block wherever it runs.
// A row is { name, kind, runs: [[first slot, slot after the last]] }.

const MOST_BLOCK_ROWS = 60;

/** `x` holds the slots' edges, and `now` the times to mark. */
function blockChart(host, rows, x, axis, now = []) {
  const [from, to] = [x[0], x.at(-1)];
  const placed = (node, start, end = start) => {
    node.style.left = `${(100 * (start - from)) / (to - from)}%`;
    if (end > start) node.style.width = `${(100 * (end - start)) / (to - from)}%`;
    return node;
  };
  const block = ({ name, kind }, [first, end]) => {
    const title = `${name}: ${axis.describe(x[first])} to ${axis.describe(x[end])}`;
    return placed(el("i", { color: kindOf(kind).color, title }), x[first], x[end]);
  };
  const marks = () => now.filter((time) => from <= time && time <= to).map((time) => placed(el("u"), time));
  const lines = rows.slice(0, MOST_BLOCK_ROWS).flatMap((row) => [
    el("span", {}, row.name),
    el("div", { class: "track" }, row.runs.map((run) => block(row, run)), marks()),
  ]);
  const ticks = axis.ticks(from, to, 0.6 * host.clientWidth);
  const labels = ticks.map(([time, label]) => placed(el("small", {}, label), time));
  const more = rows.length - MOST_BLOCK_ROWS;
  host.replaceChildren(
    el("div", { class: "blocks" }, lines, el("span"), el("div", { class: "muted" }, labels)),
    more > 0 ? el("p", { class: "muted" }, `And ${number(more)} more, each with its card below.`) : "",
  );
}
