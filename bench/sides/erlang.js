import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

/** The release of Erlang/OTP, if it is installed. */
export function erlangVersion() {
  const print = 'io:put_chars(erlang:system_info(otp_release)), halt().';
  return spawnSync('erl', ['-noshell', '-eval', print], { encoding: 'utf8' }).stdout || undefined;
}

/**
 * A side that runs one function of peer_bench.erl, in a VM that stays up between runs.
 * The function measures itself; `toValue` turns its measure into the workload's unit.
 */
export async function erlangSide({ name, size, expected, toValue }) {
  if (spawnSync('erl', ['-version']).error) return { skipped: 'erl is not installed' };
  const source = fileURLToPath(new URL('peer_bench.erl', import.meta.url));
  const boot = `
    [Source] = init:get_plain_arguments(),
    {ok, peer_bench, Code} = compile:file(Source, [binary, report]),
    code:load_binary(peer_bench, Source, Code),
    peer_bench:serve().`;
  const mostProcesses = String(Math.min(2 ** 27 - 1, Math.max(2 ** 18, 2 * size)));
  const limit = name === 'skynet' || name === 'idle' ? ['+P', mostProcesses] : [];
  const vm = spawn('erl', ['-noshell', ...limit, '-eval', boot, '-extra', source], {
    stdio: ['pipe', 'pipe', 'inherit'],
    env: { ...process.env, ERL_CRASH_DUMP_SECONDS: '0' },
  });
  const exited = once(vm, 'exit');
  const lines = createInterface({ input: vm.stdout })[Symbol.asyncIterator]();
  const { value: greeting } = await lines.next();
  if (greeting !== 'ready') throw new Error(`Erlang did not start: ${greeting}`);
  return {
    async run() {
      vm.stdin.write(`${name} ${size}\n`);
      const { value: line = 'nothing' } = await lines.next();
      const [measure, answer] = line.split(' ').map(Number);
      if (answer !== expected) throw new Error(`Erlang answered ${line}, not ${expected}`);
      return { value: toValue(measure) };
    },
    async close() {
      vm.stdin.end();
      await exited;
    },
  };
}
