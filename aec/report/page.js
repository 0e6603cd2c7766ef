"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const BEFORE = 0, AFTER = 1;
const FADE_S = 0.005; // the time constant of a switch, which would click without it
const MIN_PIXELS_PER_S = 30;
const LEAD_IN_S = 0.5; // a stretch is played from this long before its start

// Plays the three signals of an excerpt in step, with all but one muted. Times are the recording's.
class Player {
  constructor() {
    this.context = new AudioContext();
    this.output = this.context.createGain();
    this.output.connect(this.context.destination);
    this.gains = [0, 1, 2].map(() => this.context.createGain());
    this.gains.forEach((gain) => gain.connect(this.output));
    this.sources = [];
  }

  get playing() {
    return this.sources.length > 0;
  }

  get timeS() {
    const elapsedS = this.playing ? Math.max(0, this.context.currentTime - this.startedAt) : 0;
    return Math.min(this.fromS + elapsedS, this.excerpt.stop_s);
  }

  load(excerpt) {
    this.stop();
    const before = decode(excerpt.before), after = decode(excerpt.after);
    const removed = before.map((sample, index) => sample - after[index]);
    this.buffers = [before, after, removed].map((samples) => {
      const buffer = this.context.createBuffer(1, samples.length || 1, excerpt.sample_rate);
      buffer.copyToChannel(samples, 0);
      return buffer;
    });
    this.excerpt = excerpt;
    this.fromS = excerpt.start_s;
  }

  hear(signal) {
    this.signal = signal;
    this.gains.forEach(({ gain }, index) => {
      const target = index === signal ? 1 : 0;
      gain.cancelScheduledValues(0);
      if (this.playing) gain.setTargetAtTime(target, this.context.currentTime, FADE_S);
      else gain.value = target;
    });
  }

  playFrom(timeS) {
    this.stop();
    this.context.resume();
    this.fromS = timeS;
    this.startedAt = this.context.currentTime + 0.05; // ahead, so that all start on one sample
    this.sources = this.buffers.map((buffer, index) => {
      const source = new AudioBufferSourceNode(this.context, { buffer });
      source.connect(this.gains[index]);
      source.start(this.startedAt, Math.max(0, timeS - this.excerpt.start_s));
      return source;
    });
    this.sources[0].onended = () => {
      this.stop();
      this.fromS = this.excerpt.start_s;
      show();
    };
  }

  stop() {
    if (!this.playing) return;
    this.fromS = this.timeS;
    for (const source of this.sources.splice(0)) {
      source.onended = null;
      source.stop();
    }
  }
}

function decode(base64) {
  const bytes = atob(base64), samples = new Float32Array(bytes.length / 2);
  for (let index = 0; index < samples.length; index++) {
    const word = bytes.charCodeAt(2 * index) | (bytes.charCodeAt(2 * index + 1) << 8);
    samples[index] = ((word << 16) >> 16) / 32768;
  }
  return samples;
}

function clockTime(timeS, decimals) {
  const scale = 10 ** decimals, rounded = Math.round(timeS * scale) / scale;
  const hours = Math.floor(rounded / 3600), minutes = Math.floor(rounded / 60) % 60;
  const seconds = (rounded % 60).toFixed(decimals).padStart(decimals ? 3 + decimals : 2, "0");
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${seconds}` : `${minutes}:${seconds}`;
}

function append(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

// The player

const player = new Player();
const signalButtons = [...byId("signals").children];
const pictures = [...byId("strip").querySelectorAll("img")];
let nextFrame = 0;

function show() {
  const { excerpt, timeS, playing } = player;
  const fraction = (timeS - excerpt.start_s) / (excerpt.stop_s - excerpt.start_s) || 0;
  byId("play").textContent = playing ? "Pause" : "Play";
  byId("clock").textContent = clockTime(timeS, 1);
  byId("position").value = timeS;
  byId("strip-playhead").style.left = `min(${100 * fraction}%, 100% - 2px)`;
  byId("chart-playhead").style.left = `${(100 * timeS) / data.duration_s}%`;
  const scroller = byId("scroller"), x = fraction * scroller.scrollWidth - scroller.scrollLeft;
  if (x < 0 || x > 0.9 * scroller.clientWidth) scroller.scrollLeft += x - 0.1 * scroller.clientWidth;
  cancelAnimationFrame(nextFrame);
  if (playing) nextFrame = requestAnimationFrame(show);
}

function hear(signal) {
  player.hear(signal);
  signalButtons.forEach((button, index) => {
    button.setAttribute("aria-pressed", index === signal);
    byId("captions").children[index].classList.toggle("heard", index === signal);
  });
}

function choose(excerpt) {
  if (excerpt === player.excerpt) return;
  player.load(excerpt);
  pictures.forEach((picture, index) => (picture.src = excerpt.spectrograms[index]));
  byId("strip").style.width = `${MIN_PIXELS_PER_S * (excerpt.stop_s - excerpt.start_s)}px`;
  Object.assign(byId("position"), { min: excerpt.start_s, max: excerpt.stop_s });
  [...byId("excerpts").children].forEach((button, index) =>
    button.setAttribute("aria-pressed", data.excerpts[index] === excerpt));
}

function play(excerpt, timeS) {
  choose(excerpt);
  player.playFrom(Math.max(timeS, excerpt.start_s));
  show();
}

function togglePlaying() {
  if (player.playing) player.stop();
  else player.playFrom(player.timeS);
  show();
}

function excerptWith(startS, stopS) {
  return data.excerpts.find((excerpt) => excerpt.start_s <= stopS && startS < excerpt.stop_s);
}

function fractionClicked(event) {
  const box = event.currentTarget.getBoundingClientRect();
  return (event.clientX - box.left) / box.width;
}

function setUpPlayer() {
  // Otherwise an iPhone's silent switch mutes the page.
  if (navigator.audioSession) navigator.audioSession.type = "playback";
  byId("play").onclick = togglePlaying;
  signalButtons.forEach((button, index) => (button.onclick = () => hear(index)));
  byId("position").oninput = ({ target }) => {
    if (player.playing) player.playFrom(target.valueAsNumber);
    else player.fromS = target.valueAsNumber;
    show();
  };
  byId("strip").onclick = (event) => {
    const { excerpt } = player;
    if (pictures.includes(event.target)) hear(pictures.indexOf(event.target));
    play(excerpt, excerpt.start_s + fractionClicked(event) * (excerpt.stop_s - excerpt.start_s));
  };
  document.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (["1", "2", "3"].includes(event.key)) hear(event.key - 1);
    // On a button that was reached with the keyboard, space presses that button.
    if (event.key === " " && !event.target.matches("button")) {
      event.preventDefault();
      togglePlaying();
    }
  };
  document.onclick = (event) => event.detail && event.target.closest("button")?.blur();

  const isWhole = data.excerpts[0].kind === "whole";
  byId("excerpt-choice").hidden = byId("held-legend").hidden = isWhole;
  for (const excerpt of data.excerpts) {
    append(byId("excerpts"), "button", excerpt.label).onclick = () => play(excerpt, excerpt.start_s);
  }
  const { lowest_hz: lowestHz, sample_rate: rate } = data.excerpts[0];
  for (const row of byId("captions").children) {
    for (const [hz, label] of [[200, "200 Hz"], [1000, "1 kHz"], [3000, "3 kHz"]]) {
      const height = Math.log(hz / lowestHz) / Math.log(rate / 2 / lowestHz);
      append(row, "small", label).style.bottom = `${100 * height}%`;
    }
  }
  choose(data.excerpts[0]);
  hear(BEFORE);
  show();
}

// The chart, in seconds across and in dB up

function drawChart() {
  const { step_s: stepS, erle_db: erleDb, voice } = data.chart, durationS = data.duration_s;
  const known = erleDb.filter((value) => value !== null);
  const gridDb = Math.max(...known) > 50 ? 20 : 10;
  const topDb = gridDb * Math.ceil(Math.max(20, ...known) / gridDb);
  const bottomDb = gridDb * Math.floor(Math.min(0, Math.min(...known) + 1) / gridDb);
  const rangeDb = topDb - bottomDb, chart = byId("chart");
  chart.setAttribute("viewBox", `0 ${-topDb} ${durationS} ${rangeDb}`);

  const draw = (kind, commands) => {
    const path = chart.appendChild(document.createElementNS(chart.namespaceURI, "path"));
    path.setAttribute("class", kind);
    path.setAttribute("d", commands.join(""));
  };
  const band = (startS, stopS, heightDb = rangeDb) =>
    `M${startS} ${-bottomDb}v${-heightDb}H${Math.max(stopS, startS + durationS / 500)}v${heightDb}z`;
  const levels = Array.from({ length: rangeDb / gridDb + 1 }, (_, n) => bottomDb + n * gridDb);
  draw("voice", voice.map((on, n) => (on >= 0.5 ? band(n * stepS, (n + 1) * stepS) : "")));
  draw("stretch", data.stretches.map((stretch) => band(stretch.start_s, stretch.stop_s)));
  draw("grid", levels.map((level) => `M0 ${-level}H${durationS}`));
  draw("erle", erleDb.map((value, n) => {
    if (value === null) return "";
    const continues = n > 0 && erleDb[n - 1] !== null;
    return `${continues ? "L" : "M"}${(n + 0.5) * stepS} ${-value}h0`;
  }));
  if (data.excerpts[0].kind !== "whole") {
    draw("held", data.excerpts.map((held) => band(held.start_s, held.stop_s, rangeDb / 30)));
  }
  for (const level of levels) append(byId("chart-levels"), "span", `${level} dB`);
  for (let quarter = 0; quarter <= 4; quarter++) {
    append(byId("chart-times"), "span", clockTime((quarter * durationS) / 4, durationS < 60 ? 1 : 0));
  }

  byId("chart-area").onclick = (event) => {
    const timeS = fractionClicked(event) * durationS;
    const distanceS = (excerpt) => Math.max(excerpt.start_s - timeS, timeS - excerpt.stop_s, 0);
    const nearest = data.excerpts.reduce((a, b) => (distanceS(b) < distanceS(a) ? b : a));
    play(nearest, distanceS(nearest) ? nearest.start_s : timeS);
  };
}

function listStretches() {
  for (const stretch of data.stretches) {
    const button = append(append(byId("stretches"), "li"), "button");
    const excerpt = excerptWith(stretch.start_s, stretch.stop_s);
    append(button, "b", stretch.times);
    button.append(` ${stretch.text}${excerpt ? "" : " (not held in this page)"}`);
    button.disabled = !excerpt;
    button.onclick = () => {
      hear(AFTER);
      play(excerpt, stretch.start_s - LEAD_IN_S);
      byId("play").scrollIntoView({ behavior: "smooth" });
    };
  }
  const more = data.unlisted_stretches;
  if (!data.stretches.length) byId("stretch-note").textContent = "No such place was found.";
  if (more) byId("stretch-note").textContent = `There are ${more} shorter ones, which --json lists.`;
}

setUpPlayer();
drawChart();
listStretches();
