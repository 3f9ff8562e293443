import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { isDeepStrictEqual } from 'node:util';
import { drawChart } from './chart.js';
import { formatMachine } from './machine.js';
import { judge } from './measure.js';
import { amount, figure, shortTitle } from './report.js';

const PAGE = fileURLToPath(new URL('../../docs/performance.md', import.meta.url));
const FIGURES = /^(<!-- figures -->)\r?$[\s\S]*?^(<!-- \/figures -->)/m;

/** The page's text. Throws if it has no place for the figures. */
export function checkPage(page = PAGE) {
  const text = existsSync(page) ? readFileSync(page, 'utf8') : '';
  if (FIGURES.test(text)) return text;
  throw new Error(`${page} needs a line <!-- figures --> and, below it, <!-- /figures -->.`);
}

function readSaved(file) {
  try {
    const saved = JSON.parse(readFileSync(file, 'utf8'));
    if (saved.machine.peers && saved.rows.every(({ targets }) => targets)) return saved;
    throw new Error('It is not a comparison with peers');
  } catch (error) {
    throw new Error(`${file}: ${error.message}. Save it with npm run --silent bench -- --json.`);
  }
}

/** Merges saved results, and judges them by the targets that the workloads have now. */
export function readResults(files, workloads) {
  const saved = files.map(readSaved);
  const { machine } = saved[0];
  const stranger = saved.findIndex((each) => !isDeepStrictEqual(each.machine, machine));
  if (stranger >= 0) {
    throw new Error(`${files[stranger]} has other hardware or versions than ${files[0]}.`);
  }
  const latest = new Map(saved.flatMap(({ rows }) => rows.map((row) => [row.name, row])));
  const rows = workloads.flatMap(({ name, title, targets }) => {
    const row = latest.get(name);
    if (!row || row.error) return row ?? [];
    const names = targets.flatMap(({ side = 'postlane', peer = side }) => [side, peer]);
    const absent = names.find((side) => !row.sides[side]);
    if (absent) throw new Error(`The saved row ${name} has no side ${absent}. Run it again.`);
    return { ...row, title, targets: targets.map((each) => judge(each, row.unit, row.sides)) };
  });
  return { machine, rows };
}

function linesOf(row, workload) {
  if (!row) return [[shortTitle(workload.title), 'not measured', '', '', '', '']];
  const { unit, sides, size } = row;
  const resized = size === workload.size ? '' : ` (at ${figure(size / workload.size)}× its size)`;
  const title = shortTitle(row.title) + resized;
  if (row.error) return [[title, '**failed**', '', '', '', '']];
  const result = (side) => (sides[side].skipped ? 'skipped' : amount(sides[side].median, unit));
  return row.targets.map(({ side, peer, reach, aim, measured, met, skipped }, at) => {
    const show = (value) => (peer ? `${figure(value)}×` : amount(value, unit));
    const lessIsBetter = !peer && unit !== '/s';
    const reached = lessIsBetter ? measured <= aim : measured >= aim;
    const goal = (value, verdict) =>
      value === undefined
        ? ''
        : `${lessIsBetter ? '≤ ' : ''}${show(value)}${skipped ? '' : verdict}`;
    return [
      at === 0 ? title : '',
      side === 'postlane' ? result(side) : `${result(side)} (${side})`,
      peer ? `${peer}: ${result(peer)}` : '',
      peer && !skipped ? show(measured) : '',
      goal(reach, met ? ', met' : ', **missed**'),
      goal(aim, reached ? ', met' : ', missed'),
    ];
  });
}

function markdownOf({ machine, rows }, workloads) {
  const table = [
    ['Workload', 'postlane', 'Peer', 'Ratio', 'Required', 'Aim'],
    ['---', '---:', '---', '---:', '---', '---'],
    ...workloads.flatMap((workload) =>
      linesOf(
        rows.find(({ name }) => name === workload.name),
        workload,
      ),
    ),
  ];
  const runs = rows.flatMap(({ sides }) =>
    Object.values(sides).flatMap(({ values }) => values?.length ?? []),
  );
  const counts = [...new Set(runs)].sort((a, b) => a - b).join(' or ');
  const peers = Object.entries(machine.peers).filter(([, version]) => version);
  return [
    '![How many times better postlane is than each peer, as in the table below](performance.svg)',
    table.map((cells) => `| ${cells.join(' | ')} |`).join('\n'),
    `Each figure is the median of ${counts} runs. A ratio above 1 is in postlane's favour.`,
    `Measured on ${formatMachine(machine)}.\nPeers: ${peers.map((peer) => peer.join(' ')).join(', ')}.`,
  ].join('\n\n');
}

/** Rewrites the figures of the page, and draws the chart beside it. */
export function publish(results, workloads, page = PAGE) {
  const figures = markdownOf(results, workloads);
  const text = checkPage(page).replace(
    FIGURES,
    (_, open, end) => `${open}\n\n${figures}\n\n${end}`,
  );
  writeFileSync(page.replace(/\.md$/, '.svg'), drawChart(results.rows));
  writeFileSync(page, text);
}
