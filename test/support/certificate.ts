import { generateKeyPairSync, sign } from 'node:crypto';

const hex = (digits: string) => Buffer.from(digits, 'hex');

/** One DER value: a tag, a length, and the contents. */
function der(tag: number, ...parts: Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size =
    length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}
const sequence = (...parts: Buffer[]) => der(0x30, ...parts);

const ED25519 = sequence(der(0x06, hex('2b6570')));
const COMMON_NAME = der(0x06, hex('550403'));
const ALTERNATIVE_NAME = der(0x06, hex('551d11'));

/** A fresh key and a self-signed certificate for 127.0.0.1, in one PEM text. */
export function loopbackCertificate(): string {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519');
  const name = sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, Buffer.from('test')))));
  const address = sequence(ALTERNATIVE_NAME, der(0x04, sequence(der(0x87, hex('7f000001')))));
  const signed = sequence(
    der(0xa0, der(0x02, hex('02'))),
    der(0x02, hex('01')),
    ED25519,
    name,
    sequence(der(0x17, Buffer.from('200101000000Z')), der(0x18, Buffer.from('99991231235959Z'))),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(address)),
  );
  const certificate = sequence(
    signed,
    ED25519,
    der(0x03, hex('00'), sign(null, signed, privateKey)),
  );
  const lines = certificate.toString('base64').replace(/.{1,64}/g, '$&\n');
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' });
  return `${key}-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`;
}
