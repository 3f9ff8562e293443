import { expect, it } from 'vitest';
import { usePostgres } from '../../support/postgres.ts';
import { runProgram } from '../../support/system.ts';
import { directory } from '../telemetry/subjects.ts';

const database = usePostgres();

it('runs with frozen intrinsics, without __proto__ and without eval', {
  tags: ['long'],
}, async () => {
  const { stderr } = await runProgram(
    new URL('hardened.js', import.meta.url),
    [directory(), database.url, database.newSchema()],
    ['--frozen-intrinsics', '--disable-proto=throw', '--disallow-code-generation-from-strings'],
  );
  expect(stderr).toMatch(/"worker":0,.*"type":"RangeError".*"msg":"a line"/);
});
