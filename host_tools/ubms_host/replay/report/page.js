const figures = JSON.parse(document.getElementById("figures").textContent);
const linked = [...document.querySelectorAll(".plot.linked")];
const options = {
  responsive: true,
  displaylogo: false,
  doubleClick: "reset",
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
};

function draw(plot) {
  const { x, data, layout } = figures[plot.dataset.figure];
  return Plotly.newPlot(plot, data.map((trace) => ({ x, ...trace })), layout, options);
}

// Each chart's own event finds the others already in step, which ends the chain.
function follow(leader) {
  const [from, to] = leader.layout.xaxis.range;
  for (const plot of linked) {
    const range = plot.layout.xaxis.range;
    if (range[0] !== from || range[1] !== to) Plotly.relayout(plot, { "xaxis.range": [from, to] });
  }
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = (heading.dataset.sign = -(heading.dataset.sign ?? -1));
  const value = (row) => parseFloat(row.cells[heading.cellIndex].textContent.replace(/^cell /, "")) || 0;
  body.append(...[...body.rows].sort((a, b) => sign * (value(a) - value(b))));
}

for (const heading of document.querySelectorAll(".cells th")) heading.onclick = () => sortBy(heading);

for (const incident of document.querySelectorAll(".incident:not([open])")) {
  incident.addEventListener("toggle", () => draw(incident.querySelector(".plot")), { once: true });
}

Promise.all([...linked, ...document.querySelectorAll(".incident[open] .plot")].map(draw)).then(() => {
  for (const plot of linked) plot.on("plotly_relayout", () => follow(plot));
  document.body.dataset.drawn = "yes";
});
