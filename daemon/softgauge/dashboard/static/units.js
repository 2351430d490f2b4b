// Units as operators write them. The records and the CSV files keep those of the model.

const TIMES = { s: "second", min: "minute", h: "hour", d: "day" };
const RATE = /^(1|%|kWh|[^/\s]+\/[^/\s]+)\/(s|min|h|d)$/;
const AFTER_A_NUMBER = /(?<=\d )(?:[\w%]+(?:\/\w+)+|deg[CF]|N?m3)(?![\w/])/g;

/** One that is not known stays as it is. */
export function plainUnit(unit) {
  if (!unit) return unit;
  return unit
    .replace(RATE, (_, amount, time) => `${amount === "1" ? "" : `${amount} `}per ${TIMES[time]}`)
    .replace(/^deg([CF])$/, "°$1")
    .replace(/\b([NS]?m|ft)\^?([23])\b/g, (_, length, power) => length + (power === "2" ? "²" : "³"));
}

/** For the amounts in a message. */
export const withPlainUnits = (text) => text.replace(AFTER_A_NUMBER, plainUnit);
