import { execSync } from 'node:child_process';

/** Tests that import 'postlane' get the compiled package, so it is built before every run. */
export default function build() {
  execSync('npm run --silent build', { stdio: 'inherit' });
}
