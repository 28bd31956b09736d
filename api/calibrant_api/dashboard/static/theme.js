"use strict";
// Runs before the page is painted, so that a chosen theme does not flash.
(() => {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const chosen = localStorage.getItem("theme");
  if (chosen) root.dataset.theme = chosen;

  addEventListener("click", (event) => {
    if (!event.target.closest("[data-theme-switch]")) return;
    const usual = system.matches ? "dark" : "light";
    root.dataset.theme = (root.dataset.theme || usual) === "dark" ? "light" : "dark";
    if (root.dataset.theme === usual) localStorage.removeItem("theme");
    else localStorage.setItem("theme", root.dataset.theme);
    if (typeof Charts !== "undefined") Charts.refresh();
  });
})();
