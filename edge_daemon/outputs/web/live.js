"use strict";
// Fetches the page again and swaps only the sections that changed, so that reading is not disturbed.
const PERIOD_MS = 1000;
const TIMEOUT_MS = 5000;
const MAP_TIMEOUT_MS = 15000;
const lost = document.getElementById("lost");
const shown = new Map([...document.querySelectorAll("main > section")].map((s) => [s.id, s.innerHTML]));
let heard = new Date();
let plan, mapped, mapping, styled;

function swap(fresh) {
  if (shown.get(fresh.id) === fresh.innerHTML) return;
  shown.set(fresh.id, fresh.innerHTML);
  const section = document.getElementById(fresh.id);
  const [figure, freshFigure] = [section, fresh].map((each) => each.querySelector("figure[data-scene]"));
  if (figure && freshFigure) {
    // The map keeps its view, and the search box what is being typed.
    figure.dataset.scene = freshFigure.dataset.scene;
    figure.querySelector("figcaption").replaceWith(freshFigure.querySelector("figcaption"));
    return;
  }
  if (figure) mapped = null;
  const open = new Set([...section.querySelectorAll("details[open]")].map((details) => details.id));
  const { scrollLeft, scrollTop } = section.querySelector(".scroll") ?? {};
  section.replaceChildren(...fresh.childNodes);
  for (const details of section.querySelectorAll("details")) details.open = open.has(details.id);
  section.querySelector(".scroll")?.scrollTo(scrollLeft, scrollTop);
}

function load(name, properties) {
  const element = Object.assign(document.createElement(name), properties);
  return new Promise((resolve, reject) => {
    Object.assign(element, { onload: resolve, onerror: reject });
    setTimeout(reject, MAP_TIMEOUT_MS);
    document.head.append(element);
  }).catch((error) => {
    element.remove();
    throw error;
  });
}

// The alarms never wait for the map. Whatever part of it fails to come is asked for again.
async function showMap() {
  const figure = document.querySelector("#feeder figure");
  const scene = figure?.dataset.scene;
  if (mapping || !scene || scene === mapped) return;
  mapping = true;
  const { edition } = JSON.parse(scene);
  const fetchPlan = async () => (await fetch("map.json", { signal: AbortSignal.timeout(MAP_TIMEOUT_MS) })).json();
  await Promise.allSettled([
    styled || load("link", { rel: "stylesheet", href: "map.css" }).then(() => (styled = true)),
    globalThis.drawMap || load("script", { src: "map.js" }),
    plan?.edition === edition || fetchPlan().then((fetched) => (plan = fetched)),
  ]);
  mapping = false;
  const ready = styled && globalThis.drawMap && plan?.edition === edition && figure.dataset.scene === scene;
  figure.classList.add("behind");
  if (!ready || !figure.isConnected) return;
  drawMap(figure, plan);
  figure.classList.remove("behind");
  mapped = scene;
}

async function refresh() {
  try {
    const answer = await fetch(location.pathname, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (!answer.ok || !page.getElementById("lost")) throw new Error("not the daemon's page");
    page.querySelectorAll("main > section").forEach(swap);
    showMap();
    document.title = page.title;
    heard = new Date();
    lost.hidden = true;
  } catch {
    const since = heard.toISOString().slice(0, 19).replace("T", " ");
    const words = `No contact with the daemon since ${since} UTC. What follows is old. Still trying.`;
    if (lost.textContent !== words) lost.textContent = words;
    lost.hidden = false;
    document.title = "NO CONTACT · linewatch";
  }
  setTimeout(refresh, PERIOD_MS);
}

document.getElementById("alarms").setAttribute("aria-live", "assertive");
showMap();
setTimeout(refresh, PERIOD_MS);
