"use strict";
// A style or script that was cut off is asked for again, and the page says so meanwhile.
// This comes first in the page, or it would not hear of their failures.
(() => {
  const missing = new Set();

  function tell() {
    document.getElementById("incomplete")?.toggleAttribute("hidden", !missing.size);
  }

  function askAgain(failed) {
    const again = document.createElement(failed.tagName); // a browser never runs a script's clone
    for (const { name, value } of failed.attributes) again.setAttribute(name, value);
    again.addEventListener("load", () => {
      missing.delete(again.src ?? again.href);
      tell();
      if (typeof Charts !== "undefined") Charts.refresh();
    });
    failed.replaceWith(again);
  }

  addEventListener("error", ({ target }) => {
    if (!target.matches?.("script[src], link[rel=stylesheet]")) return;
    missing.add(target.src ?? target.href);
    tell();
    setTimeout(askAgain, 2000, target);
  }, true);
  addEventListener("DOMContentLoaded", tell);
})();
