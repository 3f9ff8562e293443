/** What a terminal would obey rather than show: controls, line breaks and changes of direction. */
const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

let failure: NodeJS.ErrnoException | undefined;

process.stdout.on('error', (error) => {
  failure ??= error;
});
process.stderr.on('error', () => {});

/** Escapes as JSON does, so that JSON stays valid and means the same. */
export const printable = (text: string): string =>
  text.replace(UNPRINTABLE, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** One line of tab-separated columns. A cell that cannot stand as it is becomes a JSON string. */
export function row(...cells: readonly (string | number)[]): string {
  const quoted = (cell: string): string =>
    cell === printable(cell) && !cell.startsWith('"') ? cell : printable(JSON.stringify(cell));
  return cells.map((cell) => quoted(String(cell))).join('\t');
}

/** Writes a line, which must be printable already. False once the reader has gone. */
export async function print(line: string): Promise<boolean> {
  if (failure === undefined && !process.stdout.write(`${line}\n`)) await flush(process.stdout);
  return failure === undefined;
}

/** Writes a line to standard error. */
export function complain(text: string): void {
  process.stderr.write(`postlane: ${printable(text)}\n`);
}

/** Ends the process once its output has left, whatever a user's module still holds open. */
export async function exit(code: number): Promise<never> {
  if (failure === undefined) await flush(process.stdout);
  // A reader that has seen enough, such as `head`, is no failure.
  const isLost = failure !== undefined && failure.code !== 'EPIPE';
  if (isLost) complain(`The output could not be written (${failure?.message}).`);
  await flush(process.stderr);
  process.exit(code || Number(isLost));
}

async function flush(stream: NodeJS.WriteStream): Promise<void> {
  const error = await new Promise<Error | null | undefined>((done) => stream.write('', done));
  if (error && stream === process.stdout) failure ??= stream.errored ?? error;
}
