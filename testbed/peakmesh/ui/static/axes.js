// Where ticks go and what they say. A tick is [value, label].

function linearTicks(low, high, most, least = 0) {
  const rough = Math.max((high - low) / Math.max(most, 1), least);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const digits = Math.min(Math.max(0, Math.ceil(-Math.log10(step) - 1e-9)), 9);
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= high && ticks.length < 40; i++) {
    ticks.push([i * step, number(i * step, digits)]);
  }
  return ticks;
}

function logTicks(low, high) {
  const ticks = [];
  for (let power = Math.floor(Math.log10(low)); 10 ** power <= high; power++) {
    for (const factor of high / low < 150 ? [1, 2, 5] : [1]) {
      const value = factor * 10 ** power;
      if (value >= low && value <= high) ticks.push([value, number(value, Math.max(0, -power))]);
    }
  }
  return ticks.filter((_, i) => ticks.length < 9 || i % 2 === 0);
}

const roundAxis = {
  ticks: (low, high, width) => linearTicks(low, high, width / 70, 1),
  describe: (round) => `Round ${number(round)}`,
};

const DAY_S = 86400;
const TIME_STEPS_S = [1, 5, 15, 30, 60, 120, 180, 360, 720, 1440, 2880].map((min) => 60 * min);

/** Unix seconds, shown in the fleet's zone whatever the browser's. */
function timeAxis(timeZone) {
  const fields = { year: "numeric", month: "numeric", day: "numeric", hourCycle: "h23" };
  Object.assign(fields, { hour: "numeric", minute: "numeric", second: "numeric" });
  let format, suffix = "";
  try {
    format = new Intl.DateTimeFormat("en", { ...fields, timeZone });
  } catch {
    [format, suffix] = [new Intl.DateTimeFormat("en", { ...fields, timeZone: "UTC" }), " UTC"];
  }
  // What the local clock shows, as if that were UTC.
  const walls = new Map(); // Every chart asks about the same times, and Intl is slow.
  const wall = (time) => {
    if (walls.size > 5000) walls.clear();
    if (!walls.has(time)) walls.set(time, readWall(time));
    return walls.get(time);
  };
  const readWall = (time) => {
    const parts = format.formatToParts(1000 * time).map((part) => [part.type, +part.value]);
    const { year, month, day, hour, minute, second } = Object.fromEntries(parts);
    return Date.UTC(year, month - 1, day, hour, minute, second) / 1000;
  };
  const words = (time) => new Date(1000 * wall(time)).toUTCString().replace(/, 0?/, " ").split(" ");
  const clock = (time) => words(time)[4].slice(0, 5);

  function ticks(low, high, width) {
    const rough = (high - low) / Math.max(width / (width < 300 ? 46 : 62), 1);
    const step = TIME_STEPS_S.find((s) => s >= rough) ?? Math.ceil(rough / DAY_S) * DAY_S;
    const [offset, found] = [wall(low) - Math.floor(low), []];
    for (let shown = Math.ceil((low + offset) / step) * step; ; shown += step) {
      const guess = shown - offset;
      const time = guess - (wall(guess) - shown); // The clocks may have changed on the way.
      if (time > high) return found;
      if (time < low || wall(time) !== shown) continue;
      const [, day, month] = words(time);
      found.push([time, shown % DAY_S ? clock(time) : `${day} ${month}`]);
    }
  }

  const describe = (time) => `${words(time).slice(0, 3).join(" ")}, ${clock(time)}${suffix}`;
  return { ticks, describe };
}
