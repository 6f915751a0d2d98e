// As much of Chrome's ClientHello as Node's options reach. docs/carriers.md lists what they do not.
import { constants } from 'node:crypto';
import { createSecureContext, type SecureContextOptions } from 'node:tls';

const CIPHERS = [
  'TLS_AES_128_GCM_SHA256',
  'TLS_AES_256_GCM_SHA384',
  'TLS_CHACHA20_POLY1305_SHA256',
  'ECDHE-ECDSA-AES128-GCM-SHA256',
  'ECDHE-RSA-AES128-GCM-SHA256',
  'ECDHE-ECDSA-AES256-GCM-SHA384',
  'ECDHE-RSA-AES256-GCM-SHA384',
  'ECDHE-ECDSA-CHACHA20-POLY1305',
  'ECDHE-RSA-CHACHA20-POLY1305',
  'ECDHE-RSA-AES128-SHA',
  'ECDHE-RSA-AES256-SHA',
  'AES128-GCM-SHA256',
  'AES256-GCM-SHA384',
  'AES128-SHA',
  'AES256-SHA',
];
const SIGNATURES = [
  'ecdsa_secp256r1_sha256',
  'rsa_pss_rsae_sha256',
  'rsa_pkcs1_sha256',
  'ecdsa_secp384r1_sha384',
  'rsa_pss_rsae_sha384',
  'rsa_pkcs1_sha384',
  'rsa_pss_rsae_sha512',
  'rsa_pkcs1_sha512',
];
const GROUPS = 'X25519:P-256:P-384';
/** From OpenSSL 3.5. A star asks for a key share. */
const HYBRID_GROUPS = `*X25519MLKEM768:*${GROUPS}`;

function groups(): string {
  try {
    createSecureContext({ ecdhCurve: HYBRID_GROUPS });
    return HYBRID_GROUPS;
  } catch {
    return GROUPS;
  }
}

export function chromeLike(): SecureContextOptions {
  return {
    minVersion: 'TLSv1.2',
    ciphers: CIPHERS.join(':'),
    sigalgs: SIGNATURES.join(':'),
    ecdhCurve: groups(),
    secureOptions: constants.SSL_OP_NO_ENCRYPT_THEN_MAC,
  };
}
