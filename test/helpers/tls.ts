import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from './net.ts';

/** A new self-signed certificate: the paths `cert` and `key`, and `pems` for a Node server. */
export function certificate(names = 'DNS:localhost,DNS:target.test,IP:127.0.0.1') {
  const folder = tempFolder();
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test'.split(' ');
  execFileSync('openssl', [...request, '-addext', `subjectAltName=${names}`, '-out', cert, '-keyout', key], {
    stdio: 'pipe',
  });
  return { cert, key, pems: { cert: readFileSync(cert), key: readFileSync(key) } };
}

/** Rewrites the files of a `certificate` with a byte-order mark and CR LF. */
export function savedOnWindows(files, encoding) {
  for (const name of ['cert', 'key']) {
    writeFileSync(files[name], `\ufeff${String(files.pems[name]).replaceAll('\n', '\r\n')}`, encoding);
  }
  return files;
}
