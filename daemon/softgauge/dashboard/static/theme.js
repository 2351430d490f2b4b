// Light or dark: as the device prefers, until the user chooses.

const KEY = "softgauge-theme";
const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

let chosen = withStorage((storage) => storage.getItem(KEY));

/** A browser may forbid storage, as in a mail program's preview. The choice then lasts as long as the page. */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

function apply() {
  root.dataset.theme = chosen ?? (prefersDark.matches ? "dark" : "light");
}

export function toggleTheme() {
  chosen = root.dataset.theme === "dark" ? "light" : "dark";
  withStorage((storage) => storage.setItem(KEY, chosen));
  apply();
}

prefersDark.addEventListener("change", apply);
apply();
