import { measure } from './measure.js';
import { amount, columns, figure } from './report.js';

const FACTOR = 10;
const SECONDS_IN = { s: 1, ms: 1e-3, µs: 1e-6 };

/** What one operation costs: seconds, unless the row measures no time. */
export function costOf(value, unit, size) {
  if (unit === '/s') return 1 / value;
  if (!(unit in SECONDS_IN)) return value;
  // A row in microseconds times one operation, and one in a longer unit times a whole run.
  return (value * SECONDS_IN[unit]) / (unit === 'µs' ? 1 : size);
}

/** Runs the sides that a workload's targets are about, at its size and at ten times it. */
export async function measureGrowth(workload, { scale, runs }) {
  const { name, title, unit } = workload;
  const own = new Set(workload.targets.map(({ side = 'postlane' }) => side));
  const sides = Object.fromEntries([...own].map((side) => [side, workload.sides[side]]));
  const row = { name, title, unit, sides: Object.fromEntries([...own].map((side) => [side, []])) };
  for (const factor of [1, FACTOR]) {
    const alone = { ...workload, sides, targets: [] };
    const { size, error, sides: results } = await measure(alone, { scale: scale * factor, runs });
    if (error) return { ...row, error: `at size ${size}, ${error}` };
    for (const [side, { median, peakBytes, skipped }] of Object.entries(results)) {
      if (!skipped) row.sides[side].push({ size, cost: costOf(median, unit, size), peakBytes });
    }
  }
  return row;
}

function formatCost(cost, unit) {
  if (unit !== '/s' && !(unit in SECONDS_IN)) return amount(cost, unit);
  return cost < 1e-6 ? amount(cost * 1e9, 'ns') : amount(cost * 1e6, 'µs');
}

export function formatGrowth({ name, title, unit, sides, error }) {
  const rows = Object.entries(sides).flatMap(([side, steps]) =>
    steps.map(({ size, cost, peakBytes }, at) => [
      `  ${side}`,
      size.toLocaleString('en-US'),
      formatCost(cost, unit),
      at === 0 ? '' : `${figure(cost / steps[0].cost)}×`,
      amount(peakBytes / 1e6, 'MB'),
      at === 0 ? '' : `${figure(peakBytes / steps[0].peakBytes)}×`,
    ]),
  );
  const table = columns([['', 'size', 'an operation', '', 'peak memory', ''], ...rows]);
  return `${name}: ${title}\n${table}\n${error ? `  FAILED  ${error}\n` : ''}`;
}
