export const MAX_BODY_BYTES = 64_000;

const STATUSES = {
  unparsable_request: 400,
  code_invalid: 400,
  code_expired: 400,
  phone_number_invalid: 400,
  sms_failure: 400,
  unauthorized: 401,
  code_user_unauthorized: 401,
  code_not_found: 404,
  uuid_already_exists: 409,
  quota_exceeded: 429,
  internal_server_error: 500,
} as const;

type ErrorCode = keyof typeof STATUSES;

/** Why a call about invites was refused. Its message is for the caller, and holds no secret. */
export class Refusal extends Error {
  readonly errorCode: ErrorCode;
  private readonly retryAt: number | undefined;

  constructor(errorCode: ErrorCode, message: string, retryAt?: number) {
    super(message);
    this.errorCode = errorCode;
    this.retryAt = retryAt;
  }

  get status(): (typeof STATUSES)[ErrorCode] {
    return STATUSES[this.errorCode];
  }

  get headers(): Record<string, string> {
    return this.retryAt === undefined ? {} : { 'retry-after': new Date(this.retryAt).toUTCString() };
  }

  get body(): { error: string; errorCode: string; error_code: string } {
    return { error: this.message, errorCode: this.errorCode, error_code: this.errorCode };
  }
}
