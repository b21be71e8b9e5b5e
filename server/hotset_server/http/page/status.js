"use strict";
// Segment names and errors are other people's text, so all of it goes in as text, never as markup.

const POLL_MS = 2000;
const RATE_SAMPLES = 5; // A rate or percentile covers this many samples: ten seconds.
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

const rounded = (number) => number.toLocaleString("en", { maximumSignificantDigits: 3 });

function time(seconds) {
  if (Number.isNaN(seconds)) return "–";
  if (seconds >= 120) return duration(seconds);
  if (seconds >= 1) return `${rounded(seconds)} s`;
  return seconds >= 1e-3 ? `${rounded(seconds * 1e3)} ms` : `${Math.round(seconds * 1e6)} µs`;
}

// The top of an axis that holds all the values in four round steps.
function axisTop(values, least) {
  const step = Math.max(least, ...values.filter(Number.isFinite)) / 4;
  const decade = 10 ** Math.floor(Math.log10(step));
  return 4 * decade * [1, 2, 2.5, 5, 10].find((multiple) => multiple * decade >= step);
}

// `measure(to, from)` for each sample, since an earlier one.
const recent = (samples, measure) =>
  samples.map((sample, i) => measure(sample, samples[Math.max(i - RATE_SAMPLES, 0)]));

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

function showCalls(now, samples, times) {
  const perSecond = (total) => (to, from) => {
    const seconds = to.uptime_seconds - from.uptime_seconds;
    return seconds > 0 ? (to[total] - from[total]) / seconds : NaN;
  };
  const calls = recent(samples, perSecond("calls"));
  const failed = recent(samples, perSecond("failed_calls"));
  const rate = calls.at(-1) || 0;
  put("call-rate", `${rounded(rate)} a second`);
  put("failure-rate", `in the last 10 s${rate ? `; ${percent(failed.at(-1) / rate)} failed` : ""}`);
  put(
    "call-detail",
    `Since the start: ${count(now.calls)} calls, ${count(now.failed_calls)} failed, ` +
      `${count(now.rows)} rows priced.`,
  );
  drawChart("call-chart", times, { failed, ours: calls }, 0, axisTop(calls, 1), rounded);
}

// The time within which `share` of the calls ended, taking them to spread evenly over a bucket.
// Calls past the last bound are given that bound.
function percentile(share, bounds, to, from) {
  const counts = to.latency_buckets.map((total, i) => total - (from?.latency_buckets[i] ?? 0));
  let rank = share * counts.reduce((sum, calls) => sum + calls);
  if (!rank) return NaN;
  for (const [i, high] of bounds.entries()) {
    const low = bounds[i - 1] ?? 0;
    if (rank <= counts[i]) return low + ((high - low) * rank) / counts[i];
    rank -= counts[i];
  }
  return bounds.at(-1);
}

function showLatency(now, samples, times) {
  const bounds = now.latency_bounds;
  const at = (share) => (to, from) => percentile(share, bounds, to, from);
  const text = (seconds) => (seconds === bounds.at(-1) ? "over " : "") + time(seconds);
  const lines = { slow: recent(samples, at(0.99)), ours: recent(samples, at(0.5)) };
  const idle = Number.isNaN(lines.ours.at(-1));
  put("latency", text(lines.ours.at(-1)));
  const slow = `median; 99th percentile ${text(lines.slow.at(-1))}`;
  put("slow-latency", idle ? "no recent calls" : slow);
  put(
    "latency-detail",
    `Since the start: ${text(at(0.5)(now))} and ${text(at(0.99)(now))}. ` +
      "Estimated from a histogram.",
  );
  drawChart("latency-chart", times, lines, 0, axisTop(lines.slow, 1e-4), time);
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
  const saved = now.load_seconds_saved;
  put(
    "saved",
    `Loads took ${time(now.load_seconds)}: ` +
      (saved ? `${time(Math.abs(saved))} ${saved > 0 ? "less" : "more"} than` : "the same as") +
      " under LRU.",
  );
  const rates = (missed) => recent(samples, (to, from) => hitRate(missed, to, from));
  const lines = { lru: rates("shadow_lru_misses"), ours: rates("misses") };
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
  put("release", now.release === null ? "" : `release ${now.release}`);
  showCalls(now, samples, times);
  showLatency(now, samples, times);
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
