// Opens the view that the address names.

import { alarmsView } from "./alarms.js";
import { keepPolling, open } from "./app.js";
import { balanceView } from "./balance.js";
import { balancesView } from "./balances.js";
import { estimatorView } from "./estimator.js";
import { overview } from "./overview.js";
import { tagsView } from "./tags.js";

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function route() {
  const [, section, name = ""] = location.hash.split("/").map(decoded);
  if (section === "estimators" && name) return open("", estimatorView(name));
  if (section === "balances") return open(section, name ? balanceView(name) : balancesView());
  if (section === "tags") return open(section, tagsView(name));
  if (section === "alarms") return open(section, alarmsView(name));
  return open("", overview());
}

addEventListener("hashchange", () => {
  route();
  scrollTo(0, 0);
  document.querySelector("main").focus({ preventScroll: true });
});
route();
keepPolling();
