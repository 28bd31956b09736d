"use strict";
// Draws each figure from the JSON beside it, in the colours of the page's theme.
const Charts = (() => {
  const drawn = new WeakMap();
  const config = { displayModeBar: false, showTips: false, doubleClick: "reset" };
  const touch = matchMedia("(pointer: coarse)");
  const plots = () => [...document.querySelectorAll(".plot")];
  let working = false;

  function theme() {
    const style = getComputedStyle(document.documentElement);
    return (name) => style.getPropertyValue(`--${name}`).trim();
  }

  function wanted(plot) {
    return [plot.nextElementSibling.textContent, plot.clientWidth, theme()("paper")].join();
  }

  // Plotly's own labels on a log axis run into each other.
  function logTicks(values, room) {
    const powers = values.filter((value) => value > 0).map(Math.log10);
    const [low, high] = [Math.min(...powers), Math.max(...powers)];
    if (!(high - low > 0.8)) return {};
    const factors = [[1, 2, 5], [1, 3], [1]].find((each) => each.length * (high - low) <= room) ?? [1];
    const step = Math.max(Math.ceil((high - low) / room), 1);
    const ticks = [];
    for (let power = Math.floor(low / step) * step; power <= high + 1; power += step) {
      for (const factor of factors) {
        const value = Number(`${factor}e${power}`);
        const short = `${factor > 1 ? `${factor}×` : ""}10<sup>${power}</sup>`.replace("-", "−");
        ticks.push([value, power < -3 || power > 5 ? short : value.toLocaleString("en")]);
      }
    }
    return { tickvals: ticks.map(([value]) => value), ticktext: ticks.map(([, text]) => text) };
  }

  function draw(plot) {
    const colour = theme();
    drawn.set(plot, wanted(plot));
    const figure = JSON.parse(plot.nextElementSibling.textContent, (key, value) =>
      key.endsWith("color") ? colour(value.slice(1)) : value);
    const axis = (own, name, room) => ({
      gridcolor: colour("grid"), linecolor: colour("rule"), zeroline: false, automargin: true,
      exponentformat: "power", minexponent: 5, minorloglabels: "complete", ...own,
      ...(own.type === "log" ? logTicks(figure.data.flatMap((trace) => trace[name]), room) : {}),
      title: { ...own.title, standoff: 8, font: { size: 12 } },
    });
    const layout = {
      width: plot.clientWidth, height: plot.clientHeight, showlegend: false, hovermode: "closest",
      dragmode: touch.matches ? false : "zoom", // a finger must be able to scroll the page
      margin: { l: 44, r: 12, t: 8, b: 28 }, uirevision: "kept",
      paper_bgcolor: "rgba(0,0,0,0)", plot_bgcolor: "rgba(0,0,0,0)",
      font: { family: getComputedStyle(plot).fontFamily, size: 11, color: colour("quiet") },
      hoverlabel: { bgcolor: colour("paper"), bordercolor: colour("rule"), font: { color: colour("ink") } },
      xaxis: axis({ showline: true, ...figure.layout.xaxis }, "x", plot.clientWidth / 75),
      yaxis: axis(figure.layout.yaxis, "y", plot.clientHeight / 36),
    };
    Plotly.react(plot, figure.data, layout, config);
    plot.dataset.drawn = "";
  }

  // Plotly may not have come yet, if its download was cut off.
  const stale = (plot) => typeof Plotly !== "undefined" && plot.clientWidth > 0 && drawn.get(plot) !== wanted(plot);

  function inView(plot) {
    const box = plot.getBoundingClientRect();
    return box.bottom > -300 && box.top < innerHeight + 300;
  }

  // One at a time, so that the page answers meanwhile. What is out of view is redrawn when it is seen.
  function refresh() {
    if (working) return;
    const due = plots().filter((plot) => (inView(plot) || !drawn.has(plot)) && stale(plot));
    if (!due.length) return;
    working = true;
    setTimeout(() => {
      try {
        const next = due.find(inView) || due[0];
        if (next.isConnected) draw(next);
      } finally {
        working = false;
        refresh();
      }
    });
  }

  function forPrint(on) {
    document.documentElement.classList.toggle("printing", on);
    if (on) document.querySelectorAll("details.printed").forEach((each) => (each.open = true));
    plots().filter(stale).forEach(draw);
  }

  for (const event of ["DOMContentLoaded", "resize", "scroll"]) addEventListener(event, refresh);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", refresh);
  addEventListener("beforeprint", () => forPrint(true));
  addEventListener("afterprint", () => forPrint(false));
  return { refresh };
})();
