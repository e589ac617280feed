// Who talks to whom. A node is { name, color, tone, rows }; a link is [from, to, down] by index.

const MOST_LAID_OUT = 150; // The layout takes time in the square of this.
const MOST_LABELLED = 40;
const MOST_LINKS_DRAWN = 2500;

const graphs = new WeakMap();

function graph(host, nodes, links, onPick) {
  if (!graphs.has(host)) {
    host.classList.add("graph");
    onWidth(host, () => drawGraph(host));
    host.addEventListener("pointerleave", () => host.point(-1));
  }
  const before = graphs.get(host);
  const shape = `${nodes.length} ${links.map(([from, to]) => [from, to])}`;
  const look = JSON.stringify([nodes.map((n) => [n.name, n.color, n.tone]), links]);
  const near = nodes.map(() => []);
  for (const [from, to] of links) {
    near[from].push(to);
    near[to].push(from);
  }
  const places = before?.shape === shape ? before.places : layOut(near);
  graphs.set(host, { nodes, links, near, places, shape, look, onPick });
  if (before?.look !== look) drawGraph(host);
}

/** Hops from `start` to each node that it can reach, nearest first. */
function hopsFrom(start, near) {
  const hops = new Map([[start, 0]]);
  for (const [node, count] of hops) {
    for (const next of near[node]) if (!hops.has(next)) hops.set(next, count + 1);
  }
  return hops;
}

/** Places in the unit square: a sunflower, relaxed until distances follow hops if that is cheap. */
function layOut(near) {
  const count = near.length;
  const places = [];
  [...new Set([...hopsFrom(0, near).keys(), ...near.keys()])].forEach((node, rank) => {
    const [radius, angle] = [Math.sqrt(rank + 0.5), rank * 2.39996];
    places[node] = [radius * Math.cos(angle), radius * Math.sin(angle)];
  });
  if (count <= MOST_LAID_OUT && near.some((list) => list.length)) relax(places, near);
  const spans = [0, 1].map((axis) => extent([places.map((place) => place[axis])]));
  const longest = Math.max(...spans.map(([low, high]) => high - low), 1e-9);
  const fit = (value, [low, high]) =>
    0.5 + (value - (low + high) / 2) / Math.max(high - low, 0.7 * longest);
  return places.map((place) => place.map((value, axis) => fit(value, spans[axis])));
}

/** Stress minimisation by pairs with a shrinking step, then room between nodes that crowd. */
function relax(places, near) {
  const hops = near.map((_, node) => hopsFrom(node, near));
  const furthest = extent(hops.map((each) => each.values()))[1];
  const pull = (a, b, wanted, rate) => {
    const [dx, dy] = [a[0] - b[0], a[1] - b[1]];
    const distance = Math.hypot(dx, dy) || 1e-6;
    const move = (rate * (distance - wanted)) / (2 * distance);
    [a[0], a[1], b[0], b[1]] = [a[0] - move * dx, a[1] - move * dy, b[0] + move * dx, b[1] + move * dy];
  };
  const pairs = places.flatMap((a, i) =>
    places.slice(0, i).map((b, j) => [a, b, hops[i].get(j) ?? furthest + 1]),
  );
  const scrambled = pairs.map((pair, i) => [(i * 0.618034) % 1, pair]).sort((a, b) => a[0] - b[0]);
  for (let pass = 0; pass < 40; pass++) {
    const step = furthest ** 2 * (0.02 / furthest ** 2) ** (pass / 39);
    for (const [, [a, b, wanted]] of scrambled) pull(a, b, wanted, Math.min(step / wanted ** 2, 1));
  }
  const room = Math.min((0.8 * furthest) / Math.sqrt(places.length), 0.9);
  for (let pass = 0; pass < 20; pass++) {
    for (const [a, b] of pairs) if (Math.hypot(a[0] - b[0], a[1] - b[1]) < room) pull(a, b, room, 0.5);
  }
}

function drawGraph(host) {
  const { nodes, links, near, places, onPick } = graphs.get(host);
  const width = host.clientWidth;
  if (!width) return;
  const height = nodes.length < 3 ? 180 : Math.min(Math.max(width, 340), 400);
  const labelled = nodes.length <= Math.min(MOST_LABELLED, width / 17);
  const margin = labelled ? 46 : 12;
  const at = places.map(([x, y]) => [margin + x * (width - 2 * margin), 14 + y * (height - 44)]);
  const radius = Math.max(1.2, Math.min(9, 0.24 * Math.sqrt((height * height) / nodes.length)));
  const lines = (list) => list.map(([from, to]) => `M${at[from]}L${at[to]}`).join("");
  const drawn = links.length <= MOST_LINKS_DRAWN ? links : [];
  const focus = svg("path", { class: "link focus" });
  const short = (name) => (name.length > 15 ? `${name.slice(0, 8)}…${name.slice(-6)}` : name);
  const picture = svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": "The agents and their links" },
    svg("path", {
      class: drawn.length > 400 ? "link many" : "link",
      d: lines(drawn.filter(([, , down]) => !down)),
    }),
    svg("path", { class: "link down", d: lines(drawn.filter(([, , down]) => down)) }),
    focus,
    nodes.map(({ name, color, tone }, i) =>
      svg("circle", { cx: at[i][0], cy: at[i][1], r: radius, color, class: tone, "data-name": name }),
    ),
    (labelled ? nodes : []).map(({ name }, i) =>
      svg("text", { x: at[i][0], y: at[i][1] + radius + 12, "text-anchor": "middle" }, short(name)),
    ),
  );
  host.replaceChildren(picture);

  const nearest = (event) => {
    const box = picture.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left, event.clientY - box.top];
    const distances = at.map((place) => Math.hypot(place[0] - x, place[1] - y));
    const [least] = extent([distances]);
    return least < 24 ? distances.indexOf(least) : -1;
  };
  host.point = (i) => {
    focus.setAttribute("d", i < 0 ? "" : lines(near[i].map((other) => [i, other])));
    picture.classList.toggle("pointing", i >= 0);
    if (i < 0) return hideTip(host);
    const { name, rows } = graphs.get(host).nodes[i];
    showTip(host, at[i][0], name, rows.map((row) => [null, ...row]));
  };
  picture.addEventListener("pointermove", (event) => host.point(nearest(event)));
  picture.addEventListener("click", (event) => nearest(event) < 0 || onPick(nearest(event)));
}
