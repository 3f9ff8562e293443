import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const bench = new URL('..', import.meta.url);

/** Installs the peers from the lockfile, unless they are all there. */
export function installPeers() {
  const { dependencies } = JSON.parse(readFileSync(new URL('package.json', bench), 'utf8'));
  const present = (name) => existsSync(new URL(`node_modules/${name}/package.json`, bench));
  if (Object.keys(dependencies).every(present)) return;
  console.error('Installing the peers in bench/node_modules');
  execSync('npm ci --no-audit --no-fund', { cwd: bench, stdio: ['ignore', 2, 2] });
}
