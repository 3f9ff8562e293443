import { describe } from 'vitest';
import { ALGORITHMS, queueContract } from '../../support/queue-contract.ts';

describe.each(ALGORITHMS)('%s', (algorithm) => queueContract(algorithm));
