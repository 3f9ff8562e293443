import type { Readable, Writable } from 'node:stream';

function ignore(): void {}

/**
 * Writes to standard output or error as `console` does: a failure, say because the reader has
 * gone, does not end the process. `done` is called either way. False when the stream is full.
 */
export function writeSafely(stream: Writable, chunk: string | Buffer, done = ignore): boolean {
  const hasRoom = stream.write(chunk, (error) => {
    // The stream emits the error after this callback.
    if (error) stream.off('error', ignore).once('error', ignore);
    done();
  });
  // A test's replacement for `write` may return nothing, and never call back.
  return hasRoom !== false;
}

/**
 * Passes a worker's output on, in place of Node's pipe. That adds listeners to `target` for each
 * worker, ends the process if `target` fails, and then stops reading, so that the worker would
 * keep all that it prints.
 */
export function forwardOutput(source: Readable, target: Writable): void {
  const resume = (): void => void source.resume();
  source.unpipe(target).on('data', (chunk: Buffer) => {
    if (!writeSafely(target, chunk, resume)) source.pause();
  });
  resume();
}
