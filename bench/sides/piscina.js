/** A side that calls `run` with a function that asks piscina's one worker. */
export async function piscinaSide(options, run) {
  const { Piscina } = await import('piscina');
  const filename = new URL('piscina-task.js', import.meta.url).href;
  const pool = new Piscina({ filename, minThreads: 1, maxThreads: 1, ...options });
  return { run: () => run((message) => pool.run(message)), close: () => pool.destroy() };
}
