import { rule } from '../../mailboxes/validation.ts';

// Workers check these too, and load nothing else of this folder.

export const nodeName = rule(
  'a string of 1 to 128 characters, none of them a control character',
  (value) => typeof value === 'string' && /^[^\p{Cc}\p{Cs}]{1,128}$/u.test(value),
);

export const nodeUrl = rule(
  'a ws:// or wss:// address of at most 512 characters, with no #fragment',
  (value) =>
    typeof value === 'string' &&
    /^wss?:\/\/[^\s\p{Cc}#]{1,506}$/u.test(value) &&
    URL.canParse(value),
);
