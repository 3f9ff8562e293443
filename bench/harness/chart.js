import { figure, shortTitle } from './report.js';

const WIDTH = 880;
const MARGIN = 20;
const PLOT = { left: 320, right: 740, top: 104 };
const LINE = 20;

// The chart paints its own background, because a page's theme need not be the browser's.
const STYLE = `
svg { font: 13px system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif }
text { fill: #1f2328 } .quiet { fill: #59636e } .strong { font-weight: 600 }
.paper { fill: #fff } .grid { stroke: #e1e5ea } .par { stroke: #59636e }
.met { fill: #4a90e2 } .free { fill: #aab4bf } .missed { fill: #e5603d } text.missed { fill: #bc3813 }
.required { fill: #1f2328; stroke: #fff } .aim { fill: #fff; stroke: #1f2328; stroke-width: 1.5 }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 } .quiet { fill: #9aa4af }
  .paper { fill: #0d1117 } .grid { stroke: #2a313a } .par { stroke: #9aa4af }
  .met { fill: #3b7fd4 } .free { fill: #5b6672 } text.missed { fill: #ff8f70 }
  .required { fill: #e6edf3; stroke: #0d1117 } .aim { fill: #0d1117; stroke: #e6edf3 }
}`;

const escaped = (words) => words.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
const text = (x, y, words, style = '', anchor = 'start') =>
  `<text x="${x}" y="${y + 4.5}" class="${style}" text-anchor="${anchor}">${escaped(words)}</text>`;
const bar = (from, to, y, style) =>
  `<rect x="${Math.min(from, to)}" y="${y - 6}" width="${Math.max(1, Math.abs(to - from))}" height="12" class="${style}"/>`;
const required = (x, y) => `<path d="M${x - 2} ${y - 9}h4v18h-4z" class="required"/>`;
const aim = (x, y) => `<path d="M${x} ${y - 5}l5 5-5 5-5-5z" class="aim"/>`;

/** The steps of 1, 2, 5, 10, … that span `ratios` and 1. */
function ticksFor(ratios) {
  const steps = Array.from({ length: 19 }, (_, at) =>
    [1, 2, 5].map((digit) => Number(`${digit}e${at - 9}`)),
  ).flat();
  const first = steps.findLastIndex((step) => step <= Math.min(1, ...ratios));
  const last = steps.findIndex((step) => step >= Math.max(2, ...ratios));
  return steps.slice(first, last + 1);
}

function legend(y) {
  const swatch = (style) => (x) => bar(x - 7, x + 7, y, style);
  return [
    [27, swatch('met'), 'requirement met'],
    [175, swatch('missed'), 'requirement missed'],
    [343, swatch('free'), 'no requirement'],
    [480, (x) => required(x, y), 'required'],
    [580, (x) => aim(x, y), 'aim'],
  ].flatMap(([x, draw, words]) => [draw(x), text(x + 13, y, words)]);
}

function drawRatio(target, y, xOf) {
  const { side, peer, measured, met } = target;
  const style = met === undefined ? 'free' : met ? 'met' : 'missed';
  const ratio = `${figure(measured)}×`;
  const label = side === 'postlane' ? `against ${peer}` : `${side} against ${peer}`;
  return [
    text(MARGIN + 12, y, label, 'quiet'),
    bar(xOf(1), xOf(measured), y, style),
    target.reach === undefined ? [] : required(xOf(target.reach), y),
    target.aim === undefined ? [] : aim(xOf(target.aim), y),
    text(PLOT.right + 62, y, ratio, met === false ? 'strong missed' : 'strong', 'end'),
    met === false ? text(PLOT.right + 70, y, 'missed', 'missed') : [],
  ].flat();
}

/** An SVG with one bar for each ratio to a peer. Bars start at 1×, on a logarithmic scale. */
export function drawChart(rows) {
  const groups = rows
    .map(({ title, targets }) => ({
      title: shortTitle(title),
      ratios: targets.filter(({ peer, measured }) => peer && measured > 0),
    }))
    .filter(({ ratios }) => ratios.length > 0);
  const ticks = ticksFor(
    groups.flatMap(({ ratios }) =>
      ratios.flatMap(({ measured, reach = 1, aim = 1 }) => [measured, reach, aim]),
    ),
  );
  const share = (ratio) => Math.log(ratio / ticks[0]) / Math.log(ticks.at(-1) / ticks[0]);
  const xOf = (ratio) => Math.round(PLOT.left + share(ratio) * (PLOT.right - PLOT.left));
  const axis = (y) =>
    ticks
      .filter((tick) => ticks.length <= 12 || Number.isInteger(Math.log10(tick)))
      .map((tick) => text(xOf(tick), y, `${figure(tick)}×`, 'quiet', 'middle'));

  let y = PLOT.top;
  const body = groups.flatMap(({ title, ratios }) => {
    const top = y;
    y += (ratios.length + 1) * LINE + 4;
    // The grid stops short of each title, which may be wider than the labels.
    const grid = ticks.map(
      (tick) =>
        `<path d="M${xOf(tick) + 0.5} ${top + 9}v${ratios.length * LINE + 2}" class="${tick === 1 ? 'par' : 'grid'}"/>`,
    );
    return [
      text(MARGIN, top, title, 'strong'),
      ...grid,
      ...ratios.flatMap((ratio, at) => drawRatio(ratio, top + (at + 1) * LINE, xOf)),
    ];
  });
  const height = y + MARGIN + 4;
  const title = 'How many times better postlane is than each peer (logarithmic scale)';
  return `${[
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${title}</title>`,
    `<style>${STYLE}\n</style>`,
    `<rect width="${WIDTH}" height="${height}" rx="6" class="paper"/>`,
    text(MARGIN, 24, title, 'strong'),
    ...legend(50),
    ...axis(PLOT.top - 16),
    ...body,
    ...axis(y),
    '</svg>',
  ].join('\n')}\n`;
}
