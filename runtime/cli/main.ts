#!/usr/bin/env node
import { createRequire } from 'node:module';
import { PostlaneError } from '../../mailboxes/errors.ts';
import { explainDenial } from '../../mailboxes/permission-model.ts';
import { dispatch, type ExitCode, FAILED, MISUSED, OK, UsageError } from './arguments.ts';
import { complain, exit, print } from './output.ts';

const HELP = `Usage: postlane COMMAND [options]

Commands:
  node    Run a node from a module of actors
  store   List, verify, dump, copy or repair a store

Options:
  -h, --help      Show help. Every command takes it
  -v, --version   Show the version

Exit codes: 0 done, 1 failed, 2 wrong usage.`;

async function run(args: string[]): Promise<ExitCode> {
  if (args[0] === '--version' || args[0] === '-v') {
    await print(createRequire(import.meta.url)('postlane/package.json').version);
    return OK;
  }
  return dispatch('postlane', HELP, args, {
    node: async (rest) => (await import('./node.ts')).node(rest),
    store: async (rest) => (await import('./store.ts')).store(rest),
  });
}

function explain(thrown: unknown): ExitCode {
  const error = explainDenial(thrown, 'run the command');
  const text = error instanceof Error ? error.message : String(error);
  complain(error instanceof PostlaneError ? `${text} (${error.code})` : text);
  return error instanceof UsageError ? MISUSED : FAILED;
}

// Otherwise Node would exit with 0, and say nothing.
process.once('beforeExit', () => {
  complain("Nothing is left to wait for. Look for a module's top-level await that never settles.");
  exit(FAILED);
});

run(process.argv.slice(2)).catch(explain).then(exit);
