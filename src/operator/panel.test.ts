import { expect, test } from 'vitest';
import { panelAsset } from './panel.ts';

async function filesOf(page) {
  const html = (await panelAsset(page)).body.toString();
  return Array.from(html.matchAll(/(?:src|href)="(?:invite\/)?([^"]+)"/g), ([, name]) => name);
}

test.each(['index.html', 'invite.html'])('every file that %s names is one of ours', async (page) => {
  const types = await Promise.all((await filesOf(page)).map(async (name) => (await panelAsset(name))?.type));
  expect(types).toEqual(['image/svg+xml', 'text/css; charset=utf-8', 'text/javascript; charset=utf-8']);
});

test('what anybody may fetch does not name the product', async () => {
  for (const name of ['invite.html', ...(await filesOf('invite.html'))]) {
    expect(name).toMatch(/^invite/);
    expect((await panelAsset(name)).body.toString()).not.toMatch(/winnow/i);
  }
});

test.each(['', '../operator/panel.js', '../../package.json', 'build.js', '__proto__'])(
  '%j is no file',
  async (name) => {
    expect(await panelAsset(name)).toBeUndefined();
  },
);
