import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { arch, availableParallelism, cpus, totalmem, type } from 'node:os';
import { join } from 'node:path';
import { findPostgres } from '../../examples/cluster/postgres-programs.js';
import { erlangVersion } from '../sides/erlang.js';

const manifest = (directory) =>
  JSON.parse(readFileSync(new URL(`../${directory}/package.json`, import.meta.url), 'utf8'));

/** Undefined without a server, which only the cluster's workload needs. */
function postgresVersion() {
  try {
    const program = join(findPostgres(), 'postgres');
    return execFileSync(program, ['--version'], { encoding: 'utf8' }).match(/\d\S*/)[0];
  } catch {
    return undefined;
  }
}

/** The hardware, and the installed versions of Node and the peers. */
export function describeMachine() {
  const versions = (root, names) =>
    names.map((name) => [name, manifest(`${root}/node_modules/${name}`).version]);
  return {
    cpu: cpus()[0]?.model.trim(),
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    system: `${type()} ${arch()}`,
    node: process.version,
    peers: Object.fromEntries([
      ...versions('.', Object.keys(manifest('.').dependencies)),
      ...versions('..', ['ws', 'pg']),
      ['PostgreSQL', postgresVersion()],
      ['Erlang/OTP', erlangVersion()],
    ]),
  };
}

export const formatMachine = ({ cpu, cores, memoryGiB, system, node }) =>
  `${cpu}, ${cores} cores, ${memoryGiB} GiB, ${system}, Node ${node}`;
