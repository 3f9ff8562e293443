import { readdirSync } from 'node:fs';

/**
 * The default export of a file in workloads/. The file's name is the workload's.
 * Every side's process imports the file, so a side imports its peer when it is set up.
 *
 * @typedef {object} Workload
 * @property {string} title
 * @property {number} [order] Where the row stands in the report; last if absent.
 * @property {'/s' | 'µs' | 'ms' | 's' | 'B' | '%'} unit More is better for '/s', less for the others.
 * @property {number} size What `--scale` multiplies.
 * @property {Record<string, (setting: { size: number, fixture: any }) => Promise<Side>>} sides
 * @property {Target[]} targets
 * @property {Record<string, { side: string, env: object }>} [variants]
 *   Sides that run another side's code, with these environment variables.
 * @property {number} [runs] Runs to measure, unless `--runs` is given; 5 if absent.
 * @property {number} [warmUps] Runs to discard first; 1 if absent.
 * @property {(size: number) => Promise<{ fixture: any, close(): unknown }>} [prepare]
 *   Makes what the sides share, once. `fixture` reaches them as JSON.
 *
 * @typedef {object} Side A side that cannot run here is `{ skipped: 'why' }` instead.
 * @property {() => Promise<Run>} run Measures once, and throws if the answer is wrong.
 * @property {() => unknown} [close]
 *
 * @typedef {{ value: number, cpu?: number }} Run `value` is in the unit; `cpu` is in cores.
 *
 * @typedef {object} Target With a `peer`, how many times better than it the side is to be.
 *   Without one, a bound on the side's own value.
 * @property {string} [side] 'postlane' if absent.
 * @property {string} [peer]
 * @property {number} [reach] What `--check` requires.
 * @property {number} [aim]
 */

const directory = new URL('../workloads/', import.meta.url);

/** The named workloads, or all of them, in the report's order. */
export async function loadWorkloads(only) {
  const names = readdirSync(directory)
    .filter((file) => file.endsWith('.js'))
    .map((file) => file.slice(0, -'.js'.length))
    .sort();
  const workloads = [];
  for (const name of only ?? names) {
    if (!names.includes(name)) {
      throw new Error(`There is no workload "${name}". There are: ${names.join(', ')}.`);
    }
    const { default: workload } = await import(new URL(`${name}.js`, directory));
    workloads.push({ name, order: Number.MAX_SAFE_INTEGER, runs: 5, warmUps: 1, ...workload });
  }
  return workloads.sort((a, b) => a.order - b.order);
}
