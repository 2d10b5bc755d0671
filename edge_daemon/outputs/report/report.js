// Each picture becomes a map as it nears the screen. The pictures are kept, for paper.
const plans = new Map();
const stills = new Map();
const nearing = new IntersectionObserver(
  (entries) => {
    for (const { target: figure } of entries.filter((entry) => entry.isIntersecting)) {
      nearing.unobserve(figure);
      const { edition } = JSON.parse(figure.dataset.scene);
      if (!plans.has(edition)) plans.set(edition, JSON.parse(document.getElementById(`plan-${edition}`).textContent));
      stills.set(figure, figure.querySelector(".still"));
      drawMap(figure, plans.get(edition));
    }
  },
  { rootMargin: "100%" },
);
for (const figure of document.querySelectorAll(".diagram")) nearing.observe(figure);
addEventListener("beforeprint", () => stills.forEach((still, figure) => figure.querySelector(".frame").append(still)));
addEventListener("afterprint", () => stills.forEach((still) => still.remove()));
