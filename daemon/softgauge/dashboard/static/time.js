// Times in the plant's zone, whatever the browser's. A "wall" time is what the plant's clocks show, counted as if UTC.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MONTH = 30 * DAY;
const A_MONDAY = 4 * DAY;
const times = (unit, counts) => counts.map((count) => count * unit);
const STEPS = [
  ...times(SECOND, [1, 2, 5, 10, 15, 30]),
  ...times(MINUTE, [1, 2, 5, 10, 15, 30]),
  ...times(HOUR, [1, 2, 3, 6, 12]),
  ...times(DAY, [1, 2, 7, 14]),
  ...times(MONTH, [1, 2, 3, 6, 12, 60]),
];

export let zone = "UTC";
let clock = clockIn(zone);

function clockIn(timeZone) {
  const fields = ["year", "month", "day", "hour", "minute", "second"].map((field) => [field, "numeric"]);
  return new Intl.DateTimeFormat("en-US", { timeZone, hourCycle: "h23", ...Object.fromEntries(fields) });
}

/** A zone that the browser does not know leaves UTC, and `zone` says so. */
export function setZone(name) {
  if (name === zone) return;
  try {
    [clock, zone] = [clockIn(name), name];
  } catch {
    [clock, zone] = [clockIn("UTC"), "UTC"];
  }
}

function offset(time) {
  const [month, day, year, hour, minute, second] = clock.format(time).match(/\d+/g).map(Number);
  return Date.UTC(year, month - 1, day, hour, minute, second) - Math.floor(time / SECOND) * SECOND;
}

/** The moments at which the clocks show `wall`: none in the hour that is skipped, two in the one that repeats. */
function moments(wall) {
  const offsets = new Set([offset(wall - DAY), offset(wall + DAY)]);
  return [...offsets].filter((shift) => offset(wall - shift) === shift).map((shift) => wall - shift);
}

const written = (wall) => new Date(wall).toISOString().slice(0, 19).replace("T", " ");

/** As in "2025-03-07 08:00:00". A time is Unix ms or ISO 8601. */
export function wallClock(time) {
  const ms = new Date(time).getTime();
  return written(ms + offset(ms));
}

/** As in "2025-03-07 08:00". Where that could mean two moments, the offset from UTC tells which. */
export function stamp(time, withSeconds = false) {
  const ms = new Date(time).getTime();
  const shift = offset(ms);
  const text = written(ms + shift).slice(0, withSeconds ? 19 : 16);
  if (moments(ms + shift).length < 2) return text;
  return `${text} UTC${shift < 0 ? "−" : "+"}${written(Math.abs(shift)).slice(11, 16)}`;
}

/** A length of time in its two largest units, as in "2 h 15 min". */
export function duration(length) {
  const units = [
    [DAY, "d"],
    [HOUR, "h"],
    [MINUTE, "min"],
    [SECOND, "s"],
  ];
  const place = units.findIndex(([size]) => length >= size);
  if (place < 0) return `${length / SECOND} s`;
  const [[size, name], smaller] = units.slice(place);
  const rest = smaller ? Math.floor((length % size) / smaller[0]) : 0;
  return `${Math.floor(length / size)} ${name}${rest ? ` ${rest} ${smaller[1]}` : ""}`;
}

const stepFor = (span, most) => STEPS.find((step) => span / step <= most) ?? STEPS.at(-1);

function* roundWalls(first, last, step) {
  if (step < MONTH) {
    const origin = step % (7 * DAY) ? 0 : A_MONDAY;
    for (let wall = Math.floor((first - origin) / step) * step + origin; wall <= last; wall += step) yield wall;
    return;
  }
  const year = new Date(first).getUTCFullYear();
  for (let month = 0; Date.UTC(year, month) <= last; month += step / MONTH) yield Date.UTC(year, month);
}

function tickLabel(wall, step) {
  const date = new Date(wall);
  if (step >= MONTH) return `${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
  if (wall % DAY === 0) return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]}`;
  return written(wall).slice(11, step < MINUTE ? 19 : 16);
}

export const timeAxis = {
  describe: (time) => stamp(time, time % MINUTE !== 0),
  ticks(from, to, most) {
    const step = stepFor(to - from, most);
    const [least, greatest] = [offset(from), offset(to)].sort((a, b) => a - b);
    const ticks = [...roundWalls(from + least, to + greatest, step)].flatMap((wall) => {
      // Where the clocks change at midnight, the day still gets one tick.
      const found = step <= HOUR ? moments(wall) : [moments(wall)[0] ?? wall - offset(wall - DAY)];
      return found.map((at) => ({ at, label: tickLabel(wall, step), major: step < DAY && wall % DAY === 0 }));
    });
    return ticks.filter(({ at }) => at >= from && at <= to).sort((a, b) => a.at - b.at);
  },
};

export const lagAxis = {
  describe: (lag) => `${duration(lag)} apart`,
  ticks(from, to, most) {
    const step = stepFor(to - from, most);
    return Array.from({ length: Math.floor(to / step) }, (_, k) => ({
      at: (k + 1) * step,
      label: duration((k + 1) * step),
    }));
  },
};
