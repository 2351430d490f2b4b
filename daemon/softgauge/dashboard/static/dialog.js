// Questions to the user, and word of what came of an action. Both stand outside the view, so no refresh touches them.

import { h, render } from "./dom.js";
import { button } from "./parts.js";
import { icon } from "./symbols.js";

const SHOWN_FOR = 6000; // ms
const dialog = document.querySelector("dialog");
const outcome = document.getElementById("outcome");
let timer;

/** Gives the form's fields, or null if the user declines. */
export function ask(title, action, ...content) {
  return new Promise((resolve) => {
    const buttons = [button("Cancel", () => dialog.close()), h("button.primary", { value: "yes" }, action)];
    render(
      dialog,
      h("form", { method: "dialog" }, h("h2", { id: "question" }, title), content, h("div.tools", null, buttons)),
    );
    dialog.returnValue = "";
    dialog.onclose = () => {
      const fields = Object.fromEntries(new FormData(dialog.firstChild));
      render(dialog);
      resolve(dialog.returnValue ? fields : null);
    };
    dialog.showModal();
  });
}

export function tell(text) {
  clearTimeout(timer);
  render(outcome, h("p", null, icon("ok"), text));
  timer = setTimeout(() => render(outcome), SHOWN_FOR);
}

/** It stays until it is dismissed. */
export function warn(text) {
  clearTimeout(timer);
  render(
    outcome,
    h(
      "p.failed",
      null,
      icon("trouble"),
      h("span", null, text),
      button("Dismiss", () => render(outcome)),
    ),
  );
}
