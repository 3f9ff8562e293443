import { median } from '../harness/measure.js';
import { columns, figure } from '../harness/report.js';

const MB = 1e6;
const megabytes = { unit: 'MB', per: MB };
const least = (values) => Math.min(...values);
const count = { unit: '', per: 1 };

/** A series may rise by `slack`, or by `share` of its level if that is more. */
const MEASURES = {
  // Other work on the machine only ever adds time.
  time: { label: 'time an operation', unit: 'µs', per: 1, share: 1, typical: least },
  cpu: { label: 'CPU an operation', unit: 'µs', per: 1, share: 0.5 },
  heap: { label: 'heap', ...megabytes, slack: MB },
  buffers: { label: 'shared and array buffers', ...megabytes, slack: 4 * MB },
  mapped: { label: 'mapped memory', ...megabytes, slack: 64 * MB },
  rss: { label: 'resident memory', ...megabytes, slack: 32 * MB },
  // Segments come and go 16 MiB at a time.
  disk: { label: 'disk', ...megabytes, slack: 34 * MB },
  handles: { label: 'handles and timers', ...count, slack: 4 },
  files: { label: 'file descriptors', ...count, slack: 4 },
  actors: { label: 'actors', ...count, slack: 10 },
};

export const FEWEST_SAMPLES = 12;

export const RULE = `Each figure is the median of a quarter of the samples, or for times its least.
A series fails if its last quarter is above its second by more than the allowance.
The first is warm-up: caches fill and code is compiled, so a short run can fail on heap.`;

/** Judges each series of `samples`, which are `{ [subject]: { [measure]: value } }` in order. */
export function judgeLevels(samples) {
  const edge = (quarter) => Math.round((quarter * samples.length) / 4);
  return Object.entries(samples[0]).flatMap(([subject, measures]) =>
    Object.keys(measures).map((measure) => {
      const { slack = 0, share = 0, typical = median } = MEASURES[measure];
      const values = samples.map((sample) => sample[subject][measure]);
      const quarters = [0, 1, 2, 3].map((at) => typical(values.slice(edge(at), edge(at + 1))));
      const allowance = Math.max(slack, share * quarters[1]);
      const rise = quarters[3] - quarters[1];
      return { subject, measure, quarters, rise, allowance, level: rise <= allowance };
    }),
  );
}

export function formatLevels(series) {
  const rows = series.map(({ subject, measure, quarters, rise, allowance, level }) => {
    const { label, unit, per } = MEASURES[measure];
    const figures = [...quarters, rise, allowance].map((value) => figure(value / per));
    return [`${subject}: ${label}${unit && `, ${unit}`}`, ...figures, level ? 'level' : 'GROWS'];
  });
  return columns([['', '1st', '2nd', '3rd', '4th', 'rise', 'allowed', ''], ...rows]);
}
