export const figure = (value) =>
  Number(value.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 4 });

export function amount(value, unit) {
  if (unit !== '/s') return `${figure(value)} ${unit}`;
  if (value >= 1e6) return `${figure(value / 1e6)} M/s`;
  return value >= 1e3 ? `${figure(value / 1e3)} k/s` : `${figure(value)} /s`;
}

const cores = (cpu) => (cpu === undefined ? '' : `${cpu.toFixed(2)} cores`);

export function formatRun({ unit }, { value, cpu }) {
  return `${amount(value, unit).padStart(12)}  ${cores(cpu)}`;
}

function formatSide({ skipped, median, values, cpu }, unit) {
  if (skipped) return `skipped: ${skipped}`;
  const spread = `${amount(Math.min(...values), unit)} to ${amount(Math.max(...values), unit)}`;
  return `${amount(median, unit).padStart(10)}   ${spread.padEnd(24)} ${cores(cpu)}`;
}

function formatTarget({ side, peer, reach, aim, measured, met, skipped }, unit) {
  const show = (value) => (peer ? `${figure(value)}×` : amount(value, unit));
  const subject = peer ? `${side} against ${peer}` : side;
  if (skipped) return `skip    ${subject}`;
  const goals = [reach && `needs ${show(reach)}`, aim && `aims for ${show(aim)}`].filter(Boolean);
  const verdict = met === undefined ? '' : met ? 'ok' : 'MISSED';
  const suffix = goals.length > 0 ? ` (${goals.join(', ')})` : '';
  return `${verdict.padEnd(8)}${subject}: ${show(measured)}${suffix}`;
}

export function formatRow({ name, title, unit, size, sides, targets, error }) {
  const lines = [
    ...Object.entries(sides).map(
      ([side, result]) => `${side.padEnd(16)}${formatSide(result, unit)}`,
    ),
    ...targets.map((target) => formatTarget(target, unit)),
    ...(error ? [`FAILED  ${error}`] : []),
  ];
  const heading = `${name}: ${title} (size ${size.toLocaleString('en-US')})`;
  return `${[heading, ...lines.map((line) => `  ${line.trimEnd()}`)].join('\n')}\n`;
}

/** Lines up rows of cells: the first column to the left, and the others to the right. */
export function columns(rows) {
  const widths = rows[0].map((_, at) => Math.max(...rows.map((row) => row[at]?.length ?? 0)));
  const pad = (cell, at) => (at === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[at]));
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

/** A title without its note on what the size counts. */
export const shortTitle = (title) => title.split(';')[0];
