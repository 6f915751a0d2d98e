// Starts a server, gives it a second key while it runs, sees a bad config refused, and stops it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { startEngine } from 'winnow-proxy';

const keyFor = (id) => ({ id, method: '2022-blake3-aes-256-gcm', password: randomBytes(32).toString('base64') });
const serving = (keys) => ({ inbounds: { ss: { type: 'shadowsocks', listen: '127.0.0.1:0', keys } } });
const [ann, ben] = [keyFor('ann'), keyFor('ben')];

const engine = await startEngine(serving([ann]));
const address = engine.address('ss');
console.log(`listening on port ${address.port}`);

await engine.reload(serving([ann, ben]));
await assert.rejects(engine.reload(serving([ann, { ...ben, password: 'too short' }])), { code: 'ECONFIG' });
assert.deepEqual(engine.address('ss'), address);

await engine.stop({ drainMs: 5000 });
