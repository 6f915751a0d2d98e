import { UsageError } from '../../base/errors.ts';
import { parseLinkHost } from '../../net/address.ts';
import { choiceFor, type Profile } from './profile.ts';
import { ROLES } from './roles/index.ts';

/** Shows the text, and gives the line that was typed. */
export type Ask = (text: string) => Promise<string>;

async function askUntilValid<T>(ask: Ask, question: string, parse: (answer: string) => T): Promise<T> {
  for (let complaint = ''; ; ) {
    const answer = await ask(`${complaint}${question} `);
    try {
      return parse(answer.trim());
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      complaint = `${error.message}\n`;
    }
  }
}

export function askWhether(ask: Ask, question: string, usual: boolean): Promise<boolean> {
  return askUntilValid(ask, `${question} [${usual ? 'Y/n' : 'y/N'}]`, (answer) => {
    if (!/^(y|yes|n|no|)$/i.test(answer)) throw new UsageError('answer yes or no');
    return answer === '' ? usual : /^y/i.test(answer);
  });
}

/** Enter keeps what `last` says, and so does all that is not asked. */
export async function askProfile(ask: Ask, last: Profile): Promise<Profile> {
  const host = await askUntilValid(ask, `This host's public name or address [${last.host}]:`, (answer) =>
    parseLinkHost(answer || last.host),
  );
  const roles: Profile['roles'] = {};
  for (const role of ROLES) {
    const choice = choiceFor(role, last);
    roles[role.name] = { ...choice, enabled: await askWhether(ask, `Offer ${role.title}?`, choice.enabled) };
  }
  const enabled = await askWhether(ask, 'Close all ports but these and SSH?', last.firewall?.enabled ?? true);
  return { ...last, host, roles, firewall: { ...last.firewall, enabled } };
}
