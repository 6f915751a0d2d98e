// Renames a link, and signs it as a list that `winnow connect --signed-by` can follow from any mirror.
import assert from 'node:assert/strict';
import { decodeLink, encodeLink } from 'winnow-proxy/links';
import { generateSigningKeys, signBundle, signPackage, verifyBundle, verifyPackage } from 'winnow-proxy/packages';

const parts = decodeLink('ss://YWVzLTI1Ni1nY206cHc@proxy.example.com:8388#Home');
const list = encodeLink({ ...parts, name: 'Family' });
assert.equal(list, 'ss://YWVzLTI1Ni1nY206cHc@proxy.example.com:8388#Family');

const { publicKey, privateKey } = await generateSigningKeys();
const bundle = signBundle({ serial: 1, list }, privateKey);
assert.deepEqual(verifyBundle(bundle, publicKey), { serial: 1, list });
assert.throws(() => verifyBundle(bundle.subarray(0, -9), publicKey), { code: 'EPACKAGE' });

// A package may hold any text.
assert.equal(verifyPackage(signPackage('The server has moved.', privateKey), publicKey), 'The server has moved.');
