// The completion scripts in the real shells. Bash and zsh complete only on a terminal, which zsh's zpty gives them.
import { execFile } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { winnow } from '../../helpers/cli.ts';
import { tempFolder } from '../../helpers/net.ts';

/** What is typed, and the line after one Tab. */
const CASES = {
  'winnow conn': 'winnow connect',
  'winnow key sh': 'winnow key show',
  'winnow invite api-key a': 'winnow invite api-key add',
  'winnow invite --pho': 'winnow invite --phone',
  'winnow connect --mux --kill': 'winnow connect --mux --kill-switch',
  'winnow serve --listen 127.0.0.1:1 --log-level de': 'winnow serve --listen 127.0.0.1:1 --log-level debug',
  'winnow serve --log-level=de': 'winnow serve --log-level=debug',
  'winnow key add --name list --method xch': 'winnow key add --name list --method xchacha20-ietf-poly1305',
  'winnow connect ss://x --kill': 'winnow connect ss://x --kill-switch',
  'winnow run --work': 'winnow run --workers',
  'winnow run ser': 'winnow run server.yaml',
  'winnow serve --config ser': 'winnow serve --config server.yaml',
  'winnow serve --data s': 'winnow serve --data state',
  'winnow serve --host ser': 'winnow serve --host ser',
  'winnow completion f': 'winnow completion fish',
  'winnow ss-server --fast': 'winnow ss-server --fast-open',
  'winnow outline-ss-server -udp': 'winnow outline-ss-server -udptimeout',
  'winnow brook --log console wssserver --domaina': 'winnow brook --log console wssserver --domainaddress',
};

/** Starts the shell $1 and has it run $2. Then types each other argument and a Tab, and has the line echoed. */
const TYPIST = `
zmodload zsh/zpty
zpty shell $1
zpty -w shell "$2; echo REA''DY"
zpty -r shell said '*READY*PROMPT>'
for typed in $@[3,-1]; do
  zpty -w shell "$typed"$'\\t\\x01'"echo LI''NE "
  zpty -r shell said '*LINE *PROMPT>'
  print -r -- $said
done
zpty -d shell`;

async function prepare(shell, name) {
  const home = tempFolder();
  const { status, stdout } = await winnow(['completion', shell]);
  expect(status).toBe(0);
  mkdirSync(join(home, 'state'));
  writeFileSync(join(home, 'server.yaml'), '');
  writeFileSync(join(home, name), stdout);
  const options = { cwd: home, env: { PATH: process.env.PATH, HOME: home, TERM: 'dumb', LANG: 'C.UTF-8' } };
  return async (program, ...args) => (await promisify(execFile)(program, args, { ...options, timeout: 50_000 })).stdout;
}

const ZSH = 'bindkey -e; autoload compinit; compinit -u -D';

test.each([
  ['bash', 'winnow.bash', 'bash --norc -i', 'source ./winnow.bash'],
  ['zsh', 'winnow.zsh', 'zsh -f -i', `${ZSH}; source ./winnow.zsh`],
  ['zsh', '_winnow', 'zsh -f -i', `fpath+=$PWD; ${ZSH}`],
])('%s completes from the file %s', async (shell, name, start, load) => {
  const run = await prepare(shell, name);
  const said = await run('zsh', '-fc', TYPIST, 'typist', start, `PS1=PROM''PT'>'; ${load}`, ...Object.keys(CASES));
  const lines = [...said.matchAll(/LINE (.*?)[=/]?\r/g)].map(([, line]) => line);
  expect(lines).toEqual(Object.values(CASES));
});

test('fish completes', async () => {
  const run = await prepare('fish', 'winnow.fish');
  const script = 'source ./winnow.fish; for typed in $argv; complete -C $typed; echo END; end';
  const lists = (await run('fish', '-c', script, ...Object.keys(CASES))).split('END\n');
  const lines = Object.keys(CASES).map((typed, index) => {
    const word = typed.split(' ').at(-1);
    // It also lists loose matches, which Tab passes over.
    const offers = lists[index].split('\n').flatMap((line) => (line.startsWith(word) ? line.split('\t')[0] : []));
    return offers.length === 0 ? typed : typed.slice(0, -word.length) + offers.join().replace(/\/$/, '');
  });
  expect(lines).toEqual(Object.values(CASES));
});
