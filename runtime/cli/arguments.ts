import { type ParseArgsConfig, parseArgs } from 'node:util';
import { quote } from '../messaging/quote.ts';
import { print } from './output.ts';

export const OK: ExitCode = 0;
export const FAILED: ExitCode = 1;
export const MISUSED: ExitCode = 2;
export type ExitCode = 0 | 1 | 2;

export type Command = (args: string[]) => Promise<ExitCode>;

/** The command line or the environment is wrong, and nothing has been done. */
export class UsageError extends Error {}

type Flags = NonNullable<ParseArgsConfig['options']>;
export type Values<F extends Flags> = ReturnType<typeof parseArgs<{ options: F }>>['values'];

interface Syntax<F extends Flags> {
  readonly name: string;
  readonly help: string;
  readonly flags: F;
  /** As the help writes them. Those in brackets may be left out. */
  readonly operands: readonly string[];
}

/** Hands the arguments to the command that the first of them names. */
export async function dispatch(
  name: string,
  help: string,
  [first, ...rest]: string[],
  commands: Readonly<Record<string, Command>>,
): Promise<ExitCode> {
  if (Object.hasOwn(commands, first)) return commands[first](rest);
  if (first === '--help' || first === '-h') return print(help).then(() => OK);
  const problem = first === undefined ? 'A command is missing' : `${quote(first)} is not a command`;
  const choices = Object.keys(commands).join(', ');
  throw new UsageError(`${problem}. The commands are ${choices}. See \`${name} --help\`.`);
}

/** A command that answers `--help`, and checks its arguments before it runs. */
export function command<const F extends Flags>(
  { name, help, flags, operands }: Syntax<F>,
  run: (operands: string[], values: Values<F>) => Promise<ExitCode>,
): Command {
  return async (args) => {
    try {
      const options = { ...(flags as Flags), help: { type: 'boolean', short: 'h' } } as const;
      const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
      if (values.help) return await print(help).then(() => OK);
      const missing = operands.find((each, at) => !(positionals[at] ?? each.startsWith('[')));
      if (missing) throw new UsageError(`${missing} is missing.`);
      if (positionals.length > operands.length) {
        throw new UsageError(`${quote(positionals[operands.length])} is one argument too many.`);
      }
      return await run(positionals, values as Values<F>);
    } catch (error) {
      const { code, message } = Object(error) as NodeJS.ErrnoException;
      if (!(error instanceof UsageError) && !String(code).startsWith('ERR_PARSE_ARGS')) throw error;
      const problem = code ? message.replace(/\. To specify a positional.*/s, '') : message;
      const sentence = problem.replaceAll('\n', ' ').replace(/\.?$/, '.');
      throw new UsageError(`${sentence} See \`postlane ${name} --help\`.`);
    }
  };
}

export function wholeNumber(flag: string, text: string, max: number): number {
  if (/^\d+$/.test(text) && Number(text) <= max) return Number(text);
  throw new UsageError(`${flag} must be a whole number from 0 to ${max}, not ${quote(text)}.`);
}

/** Trimmed, because a value that was read from a file brings its line end or byte-order mark. */
export function fromEnvironment(variable: string, what: string): string {
  const value = process.env[variable]?.trim();
  // Node reads every stray byte as this one character, which would leave little of a binary secret.
  if (value?.includes('\ufffd')) throw new UsageError(`${variable} must be text in UTF-8.`);
  if (value) return value;
  throw new UsageError(`Set the environment variable ${variable} to ${what}.`);
}
