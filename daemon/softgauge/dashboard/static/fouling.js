// What the diffusers have lost since the baseline, how fast, and what that costs.

import { cleanedButton } from "./commands.js";
import { h } from "./dom.js";
import { panel } from "./parts.js";
import { figure } from "./words.js";

const amount = ({ value }) => figure(Number(Math.abs(value).toPrecision(2)));

/** The sign of a value, or 0 if its limits allow either. */
const sureSign = (entry) => (entry?.value == null ? 0 : entry.low > 0 ? 1 : entry.high < 0 ? -1 : 0);

/** The trend may be sure while the loss so far is not known. */
export const hasLoss = (fouling) =>
  sureSign(fouling?.kla_change.value === null ? fouling.kla_trend : fouling?.kla_change) < 0;

function cost({ extra_air, extra_energy, extra_cost }) {
  if (sureSign(extra_air) <= 0) return "";
  const daily = [
    sureSign(extra_energy) > 0 && `${amount(extra_energy)} kWh`,
    sureSign(extra_cost) > 0 && `a cost of ${amount(extra_cost)}`,
  ].filter(Boolean);
  return ` That takes about ${amount(extra_air)}% more air${daily.length ? `: ${daily.join(" and ")} a day` : ""}.`;
}

/** It claims only what the limits support. */
export function foulingText(fouling) {
  const { kla_change: change, kla_trend: trend } = fouling;
  const rate = sureSign(trend) && `${trend.value < 0 ? "falling" : "rising"} by about ${amount(trend)}% a day`;
  if (change.value === null) {
    const moving = rate && `Oxygen transfer ${trend.status === "held" ? "was" : "is"} ${rate}. `;
    return `${moving || ""}The loss so far is not known.`;
  }
  const [lead, is, shows] =
    change.status === "held" ? ["When last measured, oxygen", "was", "showed"] : ["Oxygen", "is", "shows"];
  const level = sureSign(change)
    ? `${is} about ${amount(change)}% ${change.value < 0 ? "below" : "above"} its baseline`
    : `${shows} no sure change from its baseline`;
  return `${lead} transfer ${level}${rate ? `, ${rate}` : ""}.${hasLoss(fouling) ? cost(fouling) : ""}`;
}

export function foulingPanel({ name, state, fouling }, tiles) {
  return panel(
    "Fouling and other losses",
    cleanedButton(name),
    state !== "expired" && h("p.verdict.current", null, foulingText(fouling)),
    tiles,
  );
}
