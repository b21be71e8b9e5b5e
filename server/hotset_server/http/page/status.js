"use strict";
// Segment names and errors are other people's text, so all of it goes in as text, never as markup.

const POLL_MS = 2000;
const RATE_SAMPLES = 5; // A point of the hit rate covers this many samples: ten seconds.
const PLOT = { left: 62, right: 512, top: 10, bottom: 168 };
const TOKEN = "hotset-token";

const byId = (id) => document.getElementById(id);
const put = (id, text) => (byId(id).textContent = text);
const count = (number) => number.toLocaleString("en");
const percent = (share) => (Number.isFinite(share) ? `${(100 * share).toFixed(1)}%` : "–");

function size(bytes, digits = 1) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${+(bytes / 1024 ** power).toFixed(digits)} ${units[power]}`;
}

function duration(seconds) {
  const units = [["days", 86400], ["h", 3600], ["min", 60]];
  const [name, length] = units.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${name}`;
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

// `lines` has a value for each of `times`, by CSS class. NaN leaves a gap.
function drawChart(id, times, lines, low, high, label) {
  const end = times.at(-1);
  const span = Math.max(end - times[0], 30);
  const x = (time) => PLOT.right - ((end - time) / span) * (PLOT.right - PLOT.left);
  const y = (value) => PLOT.bottom - ((value - low) / (high - low)) * (PLOT.bottom - PLOT.top);
  const parts = [];
  for (const step of [0, 1, 2, 3, 4]) {
    const value = low + ((high - low) * step) / 4;
    parts.push(
      shape("line", { x1: PLOT.left, x2: PLOT.right, y1: y(value), y2: y(value) }),
      shape("text", { x: PLOT.left - 6, y: y(value) + 4, "text-anchor": "end" }, label(value)),
    );
  }
  parts.push(
    shape("text", { x: PLOT.left, y: PLOT.bottom + 16 }, `${duration(span)} ago`),
    shape("text", { x: PLOT.right, y: PLOT.bottom + 16, "text-anchor": "end" }, "now"),
  );
  for (const [name, values] of Object.entries(lines)) {
    const steps = values.map((value, i) => {
      if (Number.isNaN(value)) return "";
      const point = `${x(times[i]).toFixed(1)},${y(value).toFixed(1)}`;
      return Number.isFinite(values[i - 1]) ? `L${point}` : `M${point}h0`;
    });
    parts.push(shape("path", { class: name, d: steps.join("") }));
  }
  byId(id).replaceChildren(...parts);
}

function fillTable(id, rows) {
  const body = document.createElement("tbody");
  for (const cells of rows) {
    const row = body.insertRow();
    for (const text of cells) row.insertCell().textContent = text;
  }
  byId(id).tBodies[0].replaceWith(body);
  byId(id).hidden = !rows.length;
}

function showMemory(now, samples, times) {
  const limit = now.memory_limit_bytes;
  put("memory", size(now.rss_bytes));
  put("limit", `of a ${size(limit)} limit`);
  put(
    "memory-detail",
    `Peak ${size(now.peak_rss_bytes)}. ` +
      `Models hold ${size(now.resident_bytes)} of a ${size(now.cache_budget_bytes)} budget.`,
  );
  const lines = {
    limit: samples.map(() => limit),
    models: samples.map((sample) => sample.resident_bytes),
    ours: samples.map((sample) => sample.rss_bytes),
  };
  drawChart("memory-chart", times, lines, 0, Math.max(limit, ...lines.ours), size);
}

function hitRate(missed, to, from = { hits: 0, misses: 0, [missed]: 0 }) {
  const accesses = to.hits + to.misses - from.hits - from.misses;
  return accesses ? 1 - (to[missed] - from[missed]) / accesses : NaN;
}

function showHits(now, samples, times) {
  put("policy", now.policy);
  put("hit-rate", percent(hitRate("misses", now)));
  put("lru-rate", `since the start; LRU would have ${percent(hitRate("shadow_lru_misses", now))}`);
  put(
    "hit-detail",
    `${count(now.hits)} hits, ${count(now.misses)} misses, ${count(now.evictions)} evictions, ` +
      `${count(now.fallbacks)} fallback rows.`,
  );
  const recent = (missed) =>
    samples.map((sample, i) => hitRate(missed, sample, samples[Math.max(i - RATE_SAMPLES, 0)]));
  const lines = { lru: recent("shadow_lru_misses"), ours: recent("misses") };
  const least = Math.min(...[...lines.lru, ...lines.ours].filter(Number.isFinite));
  const low = [0.96, 0.8, 0.6, 0.4, 0.2].find((floor) => floor <= least && least <= 1) ?? 0;
  drawChart("hit-chart", times, lines, low, 1, (share) => `${Math.round(100 * share)}%`);
}

function showModels({ models, resident_models: all }) {
  const shown = models.length < all ? `the ${count(models.length)} most valuable` : "best first";
  put("residents", all ? `${count(all)} in memory; ${shown}.` : "None yet.");
  // Each policy scores on a scale of its own, so show shares of the best where scores allow it.
  const scores = models.filter((model) => !model.pinned).map((model) => model.worth ?? 0);
  const best = Math.max(...scores);
  const scaled = best > 0 && Math.min(...scores) >= 0;
  const worth = ({ pinned, worth }) => {
    if (pinned) return "pinned";
    return scaled ? percent((worth ?? NaN) / best) : (worth?.toPrecision(3) ?? "–");
  };
  fillTable("models", models.map((m) => [m.segment, m.kind, m.version, size(m.bytes), worth(m)]));
}

function showErrors({ load_errors: errors }) {
  const when = (error) => new Date(1000 * error.time).toLocaleString();
  fillTable("errors", errors.map((error) => [error.segment, when(error), error.message]));
  byId("no-errors").hidden = errors.length > 0;
}

function show(now) {
  const samples = [...now.history, now];
  const times = samples.map((sample) => sample.uptime_seconds);
  put("about", `up ${duration(now.uptime_seconds)} · ${now.kernel} kernel`);
  showMemory(now, samples, times);
  showHits(now, samples, times);
  showErrors(now);
  showModels(now);
  setState(now.state);
}

function setState(state) {
  put("state", state);
  byId("state").className = state;
  byId("sign-in").hidden = state !== "locked";
  const main = document.querySelector("main");
  main.classList.toggle("stale", state === "unreachable");
  if (state !== "unreachable") main.hidden = state === "locked";
}

async function poll() {
  const token = sessionStorage.getItem(TOKEN);
  try {
    const response = await fetch("status.json", {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      cache: "no-store",
      signal: AbortSignal.timeout(5 * POLL_MS),
    });
    const body = await response.json();
    if (response.status === 401) {
      sessionStorage.removeItem(TOKEN);
      put("refusal", `The server says: ${body.error}.`);
      setState("locked");
      byId("token").focus();
      return;
    }
    if (!response.ok) throw new Error(body.error);
    show(body);
  } catch (error) {
    put("about", error.message);
    setState("unreachable");
  }
  setTimeout(poll, POLL_MS);
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem(TOKEN, byId("token").value.trim());
  event.target.reset();
  poll();
});

poll();
