// Acknowledging, shelving and new baselines.

import { app, explain, poll } from "./app.js";
import { ask, tell, warn } from "./dialog.js";
import { h } from "./dom.js";
import { button } from "./parts.js";
import { Refusal, post } from "./source.js";

const SHELVINGS = { "1h": "1 hour", "8h": "8 hours", "1d": "1 day", "7d": "7 days", "30d": "30 days" };
const BASELINES = {
  estimator:
    "What it shows from now on counts as normal. Its alarms about a change clear, and later changes are judged against the new level.",
  balance:
    "The present imbalance counts as normal from now on. Its meter alarm clears, and any correction of a meter ends.",
};

let token = null; // kept only in this page's memory

async function askForToken(wasWrong) {
  const why = wasWrong ? "That token was not accepted. Try again." : "This service takes commands only with its token.";
  const field = h("input", {
    name: "token",
    type: "password",
    required: true,
    pattern: "\\s*[!-~]+\\s*",
    autocomplete: "off",
  });
  const fields = await ask("Token needed", "Continue", h("p", null, why), h("label", null, "Token", field));
  return fields?.token.trim() ?? null;
}

async function send(command, fields, done, wasWrong = false) {
  if (app.plant.commands === "token" && !(token ??= await askForToken(wasWrong))) return;
  try {
    await post(command, fields, token);
    tell(done);
  } catch (error) {
    if (error.status === 401 && app.plant.commands === "token") {
      token = null;
      return send(command, fields, done, true);
    }
    const refused = error instanceof Refusal && error.status < 500;
    warn(`${refused ? "Not done." : "It is not known whether that was done."} ${explain(error)}`);
  }
  await poll();
}

function command(label, action, off = false) {
  return app.plant.commands !== "off" && button(label, action, { off: off || Boolean(app.lostAt) });
}

export function acknowledgeButton({ source, name, id, acknowledged }) {
  const action = () => send("acknowledge", { source, name, id }, `Acknowledged ${source} / ${name}.`);
  return command(acknowledged ? "Acknowledged" : "Acknowledge", action, acknowledged);
}

export function shelveButton({ source, name, shelved_until }) {
  const shelve = (duration, done) => send("shelve", { source, name, duration }, done);
  if (shelved_until) return command("Unshelve", () => shelve("0s", `Unshelved ${source} / ${name}.`));
  return command("Shelve…", async () => {
    const options = Object.entries(SHELVINGS).map(([value, text]) =>
      h("option", { value, selected: value === "8h" }, text),
    );
    const fields = await ask(
      `Shelve ${source} / ${name}?`,
      "Shelve",
      h(
        "p",
        null,
        "It leaves the open alarms for this long, even if it clears and comes back. It is still recorded and published.",
      ),
      h("label", null, "For", h("select", { name: "duration" }, options)),
    );
    if (fields) await shelve(fields.duration, `Shelved ${source} / ${name} for ${SHELVINGS[fields.duration]}.`);
  });
}

/** `kind` is `estimator` or `balance`. */
export function baselineButton(kind, source) {
  return command("New baseline…", async () => {
    const caution = "Do this after a cleaning or a repair, or when a change is here to stay. It cannot be undone.";
    const sure = await ask(
      `Set a new baseline for ${source}?`,
      "Set baseline",
      h("p", null, BASELINES[kind]),
      h("p", null, caution),
    );
    if (sure) await send("baseline", { source }, `Set a new baseline for ${source}.`);
  });
}

/** The same command, for the one occasion that an operator meets. */
export function cleanedButton(source) {
  return command("Diffusers were cleaned…", async () => {
    const effect =
      "Then the oxygen transfer from now on counts as clean. The loss, the extra air and its cost start again from zero, and the alarms about a change clear.";
    const caution =
      "If they were not, cancel: a wrong air meter or DO probe can look like a gain. This sets a new baseline, and cannot be undone.";
    const sure = await ask(
      `Were the diffusers of ${source} cleaned or replaced?`,
      "Yes, count from now",
      h("p", null, effect),
      h("p", null, caution),
    );
    if (sure) await send("baseline", { source }, `Set a new baseline for ${source}.`);
  });
}
